import pickle
from dataclasses import dataclass, replace

import numpy as np

from bigdiffuse.boxes import Box
from bigdiffuse.formats import (
    Geometry,
    ReadOptions,
    Volume,
    WriteOptions,
    convert,
    open_volume,
    plan_output,
    write_volume,
)
from bigdiffuse.formats.common import saving
from bigdiffuse.formats.common.voxels import FileVoxels, arranged
from bigdiffuse.storage import Location


@dataclass(frozen=True)
class InMemory:
    values: np.ndarray
    shape = property(lambda self: self.values.shape)
    dtype = property(lambda self: self.values.dtype)
    chunks = property(lambda self: (1,) * self.values.ndim)

    def read(self, box):
        return self.values[box.slices]


@dataclass(frozen=True)
class Converted:
    voxels: object
    dtype: np.dtype
    shape = property(lambda self: self.voxels.shape)
    chunks = property(lambda self: self.voxels.chunks)

    def read(self, box):
        return convert(self.voxels.read(box), self.dtype)


def noise(shape, dtype="uint16", seed=0):
    return (np.random.default_rng(seed).random(shape) * 120).astype(dtype)


def volume_of(values, axes="zyx", geometry=None, **fields):
    count = 3 if "z" in axes else 2
    geometry = geometry or Geometry((1.0,) * count, (0.0,) * count)
    return Volume(FileVoxels(InMemory(values), axes, "memory"), axes, geometry, "npy", **fields)


def place(path):
    return path if isinstance(path, Location) else Location.parse(path)


def load(path, **options):
    return open_volume(place(path), ReadOptions(**options))


def voxels_of(volume, axes=None):
    """All voxels, read as a worker would: after a trip through pickle."""
    voxels = pickle.loads(pickle.dumps(volume.voxels))
    values = voxels.read(Box.of_shape(voxels.shape))
    assert values.dtype == voxels.dtype
    assert values.dtype.isnative
    return arranged(values, axes or volume.axes)


def run_here(stage, tasks):
    return saving.run_here(stage, pickle.loads(pickle.dumps(tasks)))


def save(volume, path, dtype=None, memory=2**26, run_tasks=run_here, **options):
    plan = plan_output(volume, place(path), WriteOptions(**options), dtype)
    volume = replace(volume, voxels=Converted(volume.voxels, plan.dtype))
    write_volume(
        volume, place(path), plan, record=lambda: {"time": 2}, run_tasks=run_tasks, memory=memory
    )
    return plan


def assert_placed_like(volume, image, scale=1):
    """Compare a volume's geometry with a SimpleITK image's."""
    geometry, count = volume.geometry, len(volume.geometry.spacing)
    direction = np.array(geometry.direction or np.eye(count))[::-1, ::-1]
    theirs = np.reshape(image.GetDirection(), (image.GetDimension(), -1))[:count, :count]
    np.testing.assert_allclose(direction, theirs, atol=1e-5)
    for ours, other in (
        (geometry.spacing, image.GetSpacing()),
        (geometry.origin, image.GetOrigin()),
    ):
        np.testing.assert_allclose(np.array(ours[::-1]) * scale, other[:count], rtol=1e-5)
