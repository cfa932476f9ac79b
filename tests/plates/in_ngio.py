"""Runs in ngio's own environment: `make PLATE VERSION ROWS COLUMNS`, or `read PLATE`."""

import json
import shutil
import sys

import ngio
import numpy as np
import pandas as pd
from ngio.tables import FeatureTable, GenericTable


def make(path, version, rows, columns):
    """One field is made by ngio, and copied to the other wells."""
    wells = [(row, column + 1) for row in "ABCDEFGH"[: int(rows)] for column in range(int(columns))]
    images = [ngio.ImageInWellPath(row=r, column=c, path="0", acquisition_id=0) for r, c in wells]
    plate = ngio.create_empty_plate(path, "screen", images=images, ngff_version=version)
    plate.add_table("layout", GenericTable(pd.DataFrame({"dose": [0.5, 2.0]})), backend="csv")
    first, *others = plate.images_paths()
    field = ngio.create_ome_zarr_from_array(
        f"{path}/{first}",
        np.zeros((1, 1, 46, 46), "u2"),
        pixelsize=0.5,
        axes_names=list("czyx"),
        levels=3,
        ngff_version=version,
    )
    label = field.derive_label("nuclei")
    label.set_array(np.full(label.shape, 7, label.dtype))
    label.consolidate()
    areas = pd.DataFrame({"label": [7], "area": [529.0]})
    field.add_table("areas", FeatureTable(areas, reference_label="nuclei"), backend="parquet")
    if len(wells) < 96:
        field.add_table("fields", field.build_image_roi_table("whole"))
    for other in others:
        shutil.copytree(f"{path}/{first}", f"{path}/{other}", dirs_exist_ok=True)


def read(path):
    plate = ngio.open_ome_zarr_plate(path, mode="r")
    fields = {
        name: {
            "shapes": [field.get_image(path=level).shape for level in field.level_paths],
            "deviation": float(field.get_image().get_as_numpy()[..., :20].std()),
            "label": int(field.get_label("nuclei").get_as_numpy().max()),
            "area": float(field.get_table("areas").dataframe["area"].sum()),
            "tables": {each: len(field.get_table(each).dataframe) for each in field.list_tables()},
        }
        for name, field in plate.get_images().items()
    }
    doses = plate.get_table("layout").dataframe["dose"].tolist()
    print(json.dumps({"fields": fields, "doses": doses, "acquisitions": plate.acquisition_ids}))


if __name__ == "__main__":
    {"make": make, "read": read}[sys.argv[1]](*sys.argv[2:])
