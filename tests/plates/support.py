"""Small OME-Zarr images and plates, written without bigdiffuse."""

from pathlib import Path

import numpy as np
import zarr

from tests.jobs.support import noisy

FIXED = {"time": 0.4, "threshold": 0.05, "time_step": "fixed", "rescale_trace": False}


def group(path, version, ome=None, **others):
    if ome and version == "0.5":
        ome = {"ome": {"version": version} | ome}
    zarr_format = 2 if version == "0.4" else 3
    return zarr.create_group(str(path), zarr_format=zarr_format, attributes=(ome or {}) | others)


def pyramid(path, values, factors, version, ome=None, **others):
    """Levels that drop a last, incomplete group of voxels, as ngio's do."""
    axes = [{"name": a, "type": "channel" if a == "c" else "space"} for a in "czyx"[-values.ndim :]]
    datasets = [
        {"path": f"s{n}", "coordinateTransformations": [{"type": "scale", "scale": list(each)}]}
        for n, each in enumerate(factors)
    ]
    multiscale = {"axes": axes, "datasets": datasets}
    multiscale |= {"version": version} if version == "0.4" else {}
    root = group(path, version, {"multiscales": [multiscale]} | (ome or {}), **others)
    names = {"dimension_names": [a["name"] for a in axes]} if version == "0.5" else {}
    for n, each in enumerate(factors):
        picked = tuple(slice(0, a // f * f, f) for a, f in zip(values.shape, each, strict=True))
        root.create_array(f"s{n}", data=values[picked], **names)


def add_table(path, version):
    group(f"{path}/tables", version, tables=["areas"]).create_array("areas", data=np.arange(5.0))


def image(path, values, factors=None, version="0.4", labels=True):
    factors = factors or [(1,) * (values.ndim - 2) + (f, f) for f in (1, 2)]
    pyramid(path, values, factors, version, operator="night shift")
    if labels:
        group(f"{path}/labels", version, {"labels": ["cells"]})
        cells, own = (values > 0.5).astype("u2"), {"image-label": {"version": version}}
        pyramid(f"{path}/labels/cells", cells, factors, version, own)
        add_table(path, version)
    return values


def plate(fields, path="plate.zarr", version="0.4", labels=True):
    """`fields` has the values for each path. A field's name is its acquisition."""
    wells = list(dict.fromkeys(field.rpartition("/")[0] for field in fields))
    rows, columns = (sorted({well.split("/")[n] for well in wells}) for n in (0, 1))
    own = {
        "name": "screen",
        "version": version,
        "acquisitions": [{"id": 0, "name": "first"}, {"id": 1, "name": "second"}],
        "rows": [{"name": name} for name in rows],
        "columns": [{"name": name} for name in columns],
        "wells": [
            {"path": w, "rowIndex": rows.index(w[0]), "columnIndex": columns.index(w[2:])}
            for w in wells
        ],
    }
    group(path, version, {"plate": own}, barcode="0042")
    for row in rows:
        group(f"{path}/{row}", version)
    for well in wells:
        names = [field[-1] for field in fields if field.startswith(f"{well}/")]
        images = [{"path": name, "acquisition": int(name)} for name in names]
        group(
            f"{path}/{well}", version, {"well": {"images": images, "version": version}}, drug=well
        )
    for field, values in fields.items():
        image(f"{path}/{field}", values, version=version, labels=labels)
    if labels:
        add_table(path, version)
    return fields


def fields_of(*paths, shape=(16, 32)):
    return {path: noisy(shape, seed) for seed, path in enumerate(paths)}


def job(source="plate.zarr", output=None, compute=None, **diffusion):
    return {
        "input": source,
        "output": {"path": "out.zarr"} | (output or {}),
        "diffusion": FIXED | diffusion,
        "compute": compute or {},
    }


def contents(folder):
    files = (file for file in Path(folder).rglob("*") if file.is_file())
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def attributes(path):
    return zarr.open_group(str(path), mode="r").attrs.asdict()
