"""What a job can do to its images. Planning, records and runs ask the operation."""

from bigdiffuse.config import Job
from bigdiffuse.jobs.durable.records import Json
from bigdiffuse.jobs.operations.diffusion import DiffusionOperation
from bigdiffuse.jobs.operations.operation import Operation
from bigdiffuse.jobs.operations.orientation import OrientationOperation
from bigdiffuse.jobs.plan.series import Series

__all__ = ["Operation", "job_identity", "operation_in", "operation_of"]

_BY_SECTION = {each.declared.section: each for each in (DiffusionOperation, OrientationOperation)}


def operation_of(job: Job, series: Series) -> Operation:
    return _BY_SECTION[job.settings.operation.section](job, series)


def operation_in(record: Json) -> type[Operation]:
    """The operation whose section a record, a plan or a status has."""
    sections = (each for section, each in _BY_SECTION.items() if record.get(section))
    return next(sections, DiffusionOperation)


def job_identity(job: Job, series: Series) -> Json:
    return operation_of(job, series).identity()
