"""Which jobs make a plate, and the job of each of their fields."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bigdiffuse.config import FieldJob, Job, Mask
from bigdiffuse.errors import InputError
from bigdiffuse.formats import ALL_SCENES, by_ending, is_plate
from bigdiffuse.jobs.durable.records import PLATE, stored_record
from bigdiffuse.jobs.durable.run_folder import RunFolder
from bigdiffuse.scheme.declared_operations import DIFFUSION
from bigdiffuse.storage import Location

if TYPE_CHECKING:
    from bigdiffuse.formats.zarrs.plates import Plate

_ZARRS = ("zarr", "ome-zarr")
_APART = 'For a volume of each field, give an output such as "{scene}.zarr".'


def plate_of(job: Job) -> Plate | None:
    """The job's input, if that is a plate and the output is to be one."""
    given, output = job.input, job.output
    is_zarr = (output.format or by_ending(output.path.name)) in _ZARRS
    if isinstance(job, FieldJob) or not is_zarr or output.is_of_scene:
        return None
    if given.dataset or given.scene not in (None, ALL_SCENES) or not _is_plate(given):
        return None
    from bigdiffuse.formats.zarrs.plates import read_plate

    plate, operation = read_plate(given.path), job.settings.operation
    unfit = "snapshots" if output.snapshots else operation is not DIFFUSION and operation.product
    # The releases took a plate with one field for that image.
    if len(plate.fields) == 1 and (unfit or _is_single_volume(output.path)):
        return None
    if unfit:
        raise InputError(f"{given.path} is a plate, which has no place for {unfit}. {_APART}")
    if given.other_half and not _is_plate(given.other_half):
        raise InputError(
            f"{given.path} is a plate, so input.other_half must be one with the same fields."
        )
    return plate


def field_jobs(job: Job, plate: Plate, root: Location) -> dict[str, FieldJob]:
    """The job of each field, by its path. Their outputs lie in the root."""
    diffusion = job.diffusion
    if "tune_once" not in diffusion.model_fields_set and not diffusion.per_time_point:
        diffusion = diffusion.model_copy(update={"tune_once": True})
    others = {key: getattr(job.input, key) for key in ("mask", "other_half")}
    plates = {key: each for key, each in others.items() if each and _is_plate(each)}

    def job_of(path: str) -> FieldJob:
        own = {k: each.model_copy(update={"path": each.path / path}) for k, each in plates.items()}
        source = job.input.model_copy(update=own | {"path": plate.location / path, "scene": None})
        output = job.output.model_copy(update={"path": root / path, "format": "ome-zarr"})
        return FieldJob(input=source, output=output, diffusion=diffusion, plate=job.output.path)

    return {path: job_of(path) for path in plate.fields}


def with_output(job: FieldJob, **keys: object) -> FieldJob:
    return job.model_copy(update={"output": job.output.model_copy(update=keys)})


def _is_plate(given: Mask) -> bool:
    return given.format in (None, *_ZARRS) and is_plate(given.path)


def _is_single_volume(output: Location) -> bool:
    """Whether a run has made, or has begun, something else than a plate there."""
    try:
        state = RunFolder(output).load()
    except InputError:
        return False
    identity = state.job if state else (stored_record(output) or {}).get("job")
    return bool(identity and PLATE not in identity)
