import numpy as np
import pytest
import tifffile

from bigdiffuse.config import load
from bigdiffuse.errors import InputError
from bigdiffuse.formats.common.scenes import choose_scene


def test_each_scene_of_each_input_is_a_job(tmp_path):
    for name in ("a/pos0_z0", "a/pos0_z1", "a/pos1_z0", "a/pos1_z1", "b/z0", "b/z1"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(tmp_path / f"{name}.tif", np.zeros((4, 5), "uint8"))
    (tmp_path / "damaged.czi").touch()
    # What an earlier run wrote.
    (tmp_path / "a-pos1_z_.tif.npy").touch()
    settings = {"inputs": f"{tmp_path}/*", "output": f"{tmp_path}/{{stem}}-{{scene}}.npy"}
    batch = load(settings, ["input.scene=all"])
    assert [(job.input.scene, job.output.path.name) for job in batch.jobs] == [
        ("pos0_z*.tif", "a-pos0_z_.tif.npy"),
        ("pos1_z*.tif", "a-pos1_z_.tif.npy"),
        (None, "b-0.npy"),
        (None, "damaged-0.npy"),
    ]


def test_scenes_by_name_or_number():
    names = ["left", None, "twice", "twice"]
    assert [choose_scene("a", names, asked) for asked in ("left", "1", "2", "twice-3")] == [
        0,
        1,
        2,
        3,
    ]
    assert choose_scene("a", ["1", "2", "3"], "1") == 0
    with pytest.raises(InputError, match=r"no scene '0'.*1, 2, 3\.$"):
        choose_scene("a", ["1", "2", "3"], "0")
