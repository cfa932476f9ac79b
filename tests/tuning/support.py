import numpy as np

from benchmarks import phantoms
from bigdiffuse.api.arrays import ArrayImage
from bigdiffuse.scheme.parameters import checked_parameters
from bigdiffuse.scheme.request import ParameterRequest, checked_request, usual_stepping
from bigdiffuse.tuning import Chooser

METHODS = "EED", "cEED", "isotropic", "CED", "cCED"


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values, dtype=np.float64))))


def noisy_balls(shape=(40, 40, 40), deviation=0.15, kind="white"):
    clean = phantoms.balls(shape, seed=7)
    return clean, phantoms.with_noise(clean, kind, deviation, seed=7)


def image_of(array, channel_axis=None):
    return ArrayImage(array, channel_axis, None)


def choose_parameters(images, parameters, threads):
    """By rule, as `diffuse` does."""
    return Chooser(images, ParameterRequest(parameters), threads).choose()


def tuner_for(*images, dimension=3, report=lambda done: None, **options):
    request = checked_request(dimension, options | usual_stepping(options, True), True)
    return Chooser(images, request, 2, report=report)


def choice_for(array, threads=1, **options):
    return choose_parameters([image_of(array)], checked_parameters(array.ndim, **options), threads)


def threshold_for(array, **options):
    return choice_for(array, **options).parameters.threshold


class Terabyte:
    """8192^3 voxels that are made as they are read: noisy slabs in a box, and a fill outside."""

    shape = (8192, 8192, 8192)

    def __init__(self, filled, fill=np.nan):
        self.filled, self.fill, self.reads = filled, fill, []

    def read(self, box):
        self.reads.append(box)
        values = np.full((1, *box.shape), self.fill, np.float32)
        part = box & self.filled
        if part.size:
            slabs = np.arange(part.start[2], part.stop[2]) // 16 % 2
            noise = np.random.default_rng(box.start).normal(0, 0.2, part.shape)
            values[0][part.relative_to(box).slices] = slabs + noise
        return values


def in_circle(values, padding):
    """Like a CT's reconstruction, and the voxels inside its circle."""
    side = values.shape[-1]
    inside = np.hypot(*(np.indices(values.shape[-2:]) - side / 2 + 0.5)) < side / 2
    inside = np.broadcast_to(inside, values.shape)
    return np.where(inside, values, values.dtype.type(padding)), inside
