import numpy as np
from scipy import ndimage

from bigdiffuse.boxes import Box
from bigdiffuse.formats import Geometry, WriteOptions, open_volume, plan_output, write_volume
from bigdiffuse.formats.common.voxels import arranged
from bigdiffuse.formats.common.wrapping import wrap_array
from bigdiffuse.storage import Location


def blobs(shape, dtype=np.float32, seed=0):
    """Shapes of 80 and 160, with noise of 15."""
    random = np.random.default_rng(seed)
    shapes = ndimage.gaussian_filter(random.standard_normal(shape), 3) > 0
    return np.clip(80 + 80 * shapes + random.normal(0, 15, shape), 1, 255).astype(dtype)


def written(path, values, axes, spacing=None, origin=None, rgb=False, **options):
    count = 2 + ("z" in axes)
    geometry = Geometry(spacing or (1.0,) * count, origin or (0.0,) * count, "micrometer")
    volume, place = wrap_array(values, axes, geometry, rgb), Location.parse(path)
    write_volume(volume, place, plan_output(volume, place, WriteOptions(**options), None))
    return str(path)


def stored(path, axes):
    voxels = open_volume(Location.parse(path)).voxels
    return arranged(voxels.read(Box.of_shape(voxels.shape)), axes)


def assert_alike(shown, whole, box):
    """Within 1e-5 of the range."""
    assert shown.dtype == whole.dtype
    span = float(np.nanmax(whole)) - float(np.nanmin(whole))
    np.testing.assert_allclose(shown.astype(float), whole[box.slices], rtol=0, atol=1e-5 * span)
