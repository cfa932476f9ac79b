"""The keys of `input`, `output` and `compute`, with their types and defaults, and the job."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, PrivateAttr, model_validator

from bigdiffuse import formats
from bigdiffuse.clusters.settings import QUEUE_SYSTEMS, STARTED_KINDS, ClusterSettings, TlsFiles
from bigdiffuse.config import scalars
from bigdiffuse.config.operations import (
    SECTION_MODELS,
    Model,
    OperationSection,
    with_operation_sections,
)
from bigdiffuse.config.scalars import choice, integer, list_of, one_or_list
from bigdiffuse.storage import Location

VERSION = 1
FORMATS = tuple(formats.FORMATS)
_FORMAT_ALIASES = {"tif": "tiff", "ometif": "ome-tiff", "h5": "hdf5"}
_ADDRESS = re.compile(r"((tcp|tls|ucx|wss?|inproc)://[^\s@?]+|([\w.-]+|\[[\da-fA-F:]+\]):\d+)")
_ENDING = re.compile(r"((\.ome)?\.[a-z]\w*(\.gz|\.bz2)?)?$", re.IGNORECASE)
_QUEUE_KEYS = ("queue", "account", "jobs", "walltime", "prologue", "directives", "cores")


def snapshot_location(output: Location, time: float) -> Location:
    """Name the snapshot of an output: `a.ome.zarr` at time 0.5 is `a_t0.5.ome.zarr`."""
    return _labelled(output, f"t{repr(float(time)).removesuffix('.0')}")


def colour_location(output: Location) -> Location:
    """Name the colour map that goes with other maps."""
    return _labelled(output, "colour")


def statistics_locations(output: Location) -> tuple[Location, ...]:
    """The histogram of directions, the mean orientation tensor, and their plot."""
    endings = "directions.csv", "tensor.csv", "directions.png"
    return tuple(output.parent / f"{output.name}.{ending}" for ending in endings)


def _labelled(output: Location, label: str) -> Location:
    return output.parent / _ENDING.sub(rf"_{label}\g<0>", output.name, count=1)


def _cluster(value: Any) -> str:
    if isinstance(value, str) and ":" in value:
        if not _ADDRESS.fullmatch(value):
            raise scalars.wrong(value, "an address such as tls://head:8786")
        return str(value)
    return str(choice(*STARTED_KINDS)(value))


def _voxel_size(value: Any) -> float:
    if isinstance(value, str) and re.fullmatch(r"[\d.]+ *[^\W\d]+", value.strip()):
        raise scalars.wrong(value, "a number for each axis, with the unit in input.unit")
    return scalars.positive_number(value)


def _dashboard(value: Any) -> str | None:
    address = re.fullmatch(r"(?:([\w.-]*):)?(\d+)", str(value))
    if address and int(address[2]) < 2**16:
        return f"{address[1] or '127.0.0.1'}:{address[2]}"
    try:
        return "127.0.0.1:8787" if scalars.flag(value) else None
    except ValueError:
        raise scalars.wrong(value, "true, false, a port or HOST:PORT") from None


def _halo_tolerance(value: Any) -> float:
    if not 0 <= (tolerance := scalars.number(value)) <= 1e-2:
        raise scalars.wrong(value, "between 0 and 0.01")
    return tolerance


def _axes(value: Any) -> str:
    names = "".join(list_of(scalars.text)(value))
    return re.sub(r"[\s,]", "", names).lower()


def _no_data(value: Any) -> float:
    # A float cannot hold every 64-bit label.
    if re.fullmatch(r"[+-]?\d{16,20}", str(value)):
        return int(value)
    return scalars.number(value, "a number (NaN voxels are always left out)")


def _range(value: Any) -> Any:
    if isinstance(value, str) and scalars.folded(value) == "auto":
        return "auto"
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise scalars.wrong(value, "auto, or two numbers such as [-0.5, 1.5]")
    low, high = list_of(scalars.number)(value)
    if not low < high:
        raise ValueError(f"must rise, but goes from {low:g} to {high:g}")
    return low, high


def _location(value: Any) -> Location:
    if not isinstance(value, Location):
        raise scalars.wrong(value, "a path or URL")
    return value


def _local_path(value: Any) -> Path:
    if not _location(value).is_local:
        raise ValueError("must be a local file")
    return Path(value.url)


_Read = PlainValidator
PathOrUrl = Annotated[Location, _Read(_location)]
LocalPath = Annotated[Path, _Read(_local_path)]
Text = Annotated[str, _Read(scalars.text)]
Lines = Annotated[tuple[str, ...], _Read(scalars.lines)]
Flag = Annotated[bool, _Read(scalars.flag)]
Count = Annotated[int, _Read(integer(1))]
Shape = Annotated[tuple[int, ...], _Read(list_of(integer(1)))]
Sides = Annotated[int | tuple[int, ...], _Read(one_or_list(integer(1)))]
Dtype = Annotated[str, _Read(scalars.dtype)]
Format = Annotated[str, _Read(choice(*FORMATS, **_FORMAT_ALIASES))]
InputFormat = Annotated[str, _Read(choice(*formats.INPUT_FORMATS, **_FORMAT_ALIASES))]
StorageOptions = Annotated[dict[str, Any], _Read(scalars.storage_options)]


class _WithStorageOptions(Model):
    storage_options: StorageOptions = Field(default_factory=dict, repr=False, exclude=True)


class Mask(_WithStorageOptions):
    path: PathOrUrl
    dataset: Text | None = None
    scene: Text | None = None
    axes: Annotated[str, _Read(_axes)] | None = None
    shape: Shape | None = None
    dtype: Dtype | None = None
    offset: Annotated[int, _Read(integer(0))] = 0
    format: InputFormat | None = None


class Input(Mask):
    spacing: Annotated[tuple[float, ...], _Read(list_of(_voxel_size))] | None = None
    unit: Text | None = None
    mask: Mask | None = None
    other_half: Mask | None = None
    no_data: Annotated[float, _Read(_no_data)] | None = None
    channels: Annotated[tuple[int | str, ...], _Read(list_of(scalars.channel))] | None = None
    share_tensor: Flag | None = None
    region: Annotated[str, _Read(scalars.ranges)] | None = None
    bin: Sides | None = None

    @property
    def has_auto_mask(self) -> bool:
        """Whether the mask is the word auto, and no volume of that name."""
        return bool(self.mask and self.mask.path.name == "auto" and not self.mask.path.exists())

    @property
    def volumes(self) -> dict[str, Mask]:
        """The input, and its mask and other half if it has them, by their sections."""
        mask = None if self.has_auto_mask else self.mask
        each = {"input": self, "input.mask": mask, "input.other_half": self.other_half}
        return {section: volume for section, volume in each.items() if volume}


class Output(_WithStorageOptions):
    path: PathOrUrl
    dtype: Dtype | None = None
    range: Annotated[tuple[float, float] | Literal["auto"], _Read(_range)] | None = None
    format: Format | None = None
    chunks: Sides | None = None
    shards: Sides | None = None
    zarr_format: Annotated[int, _Read(lambda value: int(choice("2", "3")(value)))] | None = None
    ome_version: Annotated[str, _Read(choice("0.4", "0.5"))] | None = None
    levels: Count | None = None
    compression: Annotated[str, _Read(lambda value: scalars.text(value).lower())] | None = None
    snapshots: Annotated[tuple[float, ...], _Read(list_of(scalars.number, may_be_empty=True))] = ()
    _is_of_scene: bool = PrivateAttr(False)

    @property
    def is_of_scene(self) -> bool:
        """Whether the path was made from `{scene}`, and so is for one volume, never a plate."""
        return self._is_of_scene or "{scene}" in self.path.url

    def mark_as_of_scene(self) -> None:
        self._is_of_scene = True


@with_operation_sections
class Job(Model):
    input: Input
    output: Output
    if TYPE_CHECKING:
        diffusion: OperationSection = OperationSection()
        orientation: OperationSection | None = None

    @property
    def settings(self) -> OperationSection:
        """The section of the job's operation, which is diffusion unless it names another."""
        return [section for name in SECTION_MODELS if (section := getattr(self, name))][-1]

    @property
    def places(self) -> list[Location]:
        """The output, and all that is written beside it."""
        output, maps = self.output, self.orientation.maps if self.orientation else ()
        return written_places(output.path, output.snapshots, maps)


def written_places(
    output: Location, snapshots: Sequence[float], maps: Sequence[str]
) -> list[Location]:
    places = [output, *(snapshot_location(output, time) for time in snapshots)]
    places += statistics_locations(output) if maps else ()
    return places + [colour_location(output)] * ({"colour"} < set(maps))


class JobTunedElsewhere(Job):
    """A job of a batch that takes the automatic values of another input."""

    tuned_on: Input

    @property
    def first(self) -> Job:
        return Job(input=self.tuned_on, output=self.output, diffusion=self.diffusion)


class FieldJob(Job):
    """The job of one field of a plate."""

    # The output of the whole plate.
    plate: PathOrUrl
    # For each channel group, the automatic values that were chosen for the whole plate.
    shared: tuple[dict[str, Any], ...] = ()
    shared_range: tuple[float, float] | None = None
    # The output's type and range suit most other fields, so they are not refused for this one.
    is_outlier: bool = False


class Tls(Model):
    ca_file: LocalPath
    cert: LocalPath
    key: LocalPath | None = None


class Compute(_WithStorageOptions):
    cluster: Annotated[str, _Read(_cluster)] = "local"
    scheduler_file: LocalPath | None = None
    tls: Tls | None = None
    workers: Count | None = None
    memory: Annotated[int, _Read(scalars.memory)] | None = None
    block: Sides | None = None
    scratch: PathOrUrl | None = None
    halo_tolerance: Annotated[float, _Read(_halo_tolerance)] = 1e-6
    rounds_per_sweep: Count | None = None
    check_space: Flag = True
    dashboard: Annotated[str | None, _Read(_dashboard)] = None
    queue: Text | None = None
    account: Text | None = None
    cores: Count | None = None
    jobs: Count | None = None
    walltime: Annotated[int, _Read(scalars.duration)] = ClusterSettings.walltime
    interface: Text | None = None
    host: Text | None = None
    python: Text | None = None
    parallel_environment: Text = ClusterSettings.parallel_environment
    prologue: Lines = Field(default=(), repr=False, exclude=True)
    directives: Lines = ()

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        given = self.model_fields_set
        if self.scheduler_file and "cluster" in given:
            raise ValueError("has both `cluster` and `scheduler_file`. Keep one")
        if "cluster" not in given and (stray := [key for key in _QUEUE_KEYS if key in given]):
            raise ValueError(f"has `{stray[0]}` but no `cluster`. Add one, such as cluster: slurm")
        if self.tls and self._kind != "running":
            raise ValueError("has `tls`, which is for a running scheduler only. Remove it")
        if self.cluster in QUEUE_SYSTEMS and self.workers:
            settings = self.cluster_settings()
            if settings.job_count * settings.workers_per_job != self.workers:
                raise ValueError(
                    f"asks for {self.workers} workers, but {settings.job_count} jobs of "
                    f"{settings.workers_per_job} cores give another number. Remove `workers`"
                )
        return self

    @property
    def _kind(self) -> str:
        started = self.cluster in STARTED_KINDS and not self.scheduler_file
        return self.cluster if started else "running"

    def cluster_settings(self) -> ClusterSettings:
        shared = ClusterSettings.__dataclass_fields__.keys() & Compute.model_fields.keys()
        return ClusterSettings(
            kind=self._kind,
            address=None if self.cluster in STARTED_KINDS else self.cluster,
            tls=TlsFiles(self.tls.ca_file, self.tls.cert, self.tls.key) if self.tls else None,
            **{key: getattr(self, key) for key in shared - {"tls"}},
        )
