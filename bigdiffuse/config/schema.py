"""Every key of a configuration, with its type and default."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, model_validator

from bigdiffuse import formats
from bigdiffuse.clusters.settings import QUEUE_SYSTEMS, STARTED_KINDS, ClusterSettings, TlsFiles
from bigdiffuse.config import scalars
from bigdiffuse.config.scalars import choice, integer, list_of, one_or_list
from bigdiffuse.scheme.artefacts import HOT_VOXELS
from bigdiffuse.scheme.maps import MAPS
from bigdiffuse.scheme.parameters import TIME_STEPS
from bigdiffuse.storage import Location

VERSION = 1
METHODS = ("EED", "cEED", "CED", "cCED", "isotropic")
FORMATS = tuple(formats.FORMATS)
_FORMAT_ALIASES = {"tif": "tiff", "ometif": "ome-tiff", "h5": "hdf5"}
_CUSTOM_METHOD = re.compile(r"(.+\.py|\w+(\.\w+)*):[^\W\d]\w*", re.DOTALL)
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


def _method(value: Any) -> Any:
    if callable(value):
        return value
    if isinstance(value, str) and ":" in value:
        if not _CUSTOM_METHOD.fullmatch(value):
            raise scalars.wrong(value, "package.module:function or file.py:function")
        return str(value)
    return choice(*METHODS)(value)


def _cluster(value: Any) -> str:
    if isinstance(value, str) and ":" in value:
        if not _ADDRESS.fullmatch(value):
            raise scalars.wrong(value, "an address such as tls://head:8786")
        return str(value)
    return str(choice(*STARTED_KINDS)(value))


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


def _scale(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return scalars.number_or_auto(value)
    is_nested = bool(value) and all(isinstance(each, list | tuple) for each in value)
    return list_of(list_of(scalars.number) if is_nested else scalars.number)(value)


def _is_off(value: Any) -> bool:
    return str(value).lower() in ("false", "no", "off", "none")


def _switchable(value: Any) -> float | str | bool:
    if str(value).lower() == "auto":
        return "auto"
    return False if _is_off(value) else scalars.number(value, "a number, auto or false")


def _hot_voxels(value: Any) -> str | bool:
    return False if _is_off(value) else str(choice(*HOT_VOXELS, "auto", "false")(value))


def _location(value: Any) -> Location:
    if not isinstance(value, Location):
        raise scalars.wrong(value, "a path or URL")
    return value


def _local_path(value: Any) -> Path:
    if not _location(value).is_local:
        raise ValueError("must be a local file")
    return Path(value.url)


_Read = PlainValidator
Place = Annotated[Location, _Read(_location)]
LocalPath = Annotated[Path, _Read(_local_path)]
Text = Annotated[str, _Read(scalars.text)]
Lines = Annotated[tuple[str, ...], _Read(scalars.lines)]
Flag = Annotated[bool, _Read(scalars.flag)]
Number = Annotated[float, _Read(scalars.number)]
Integer = Annotated[int, _Read(integer())]
Count = Annotated[int, _Read(integer(1))]
Shape = Annotated[tuple[int, ...], _Read(list_of(integer(1)))]
Sides = Annotated[int | tuple[int, ...], _Read(one_or_list(integer(1)))]
Scale = Annotated[float | Literal["auto"] | tuple, _Read(_scale)]
Width = Annotated[float | tuple[float, ...], _Read(one_or_list(scalars.number))]
Switchable = Annotated[float | Literal["auto", False] | tuple, _Read(one_or_list(_switchable))]
Tunable = Annotated[
    float | Literal["auto"] | tuple[float, ...],
    _Read(
        lambda v: list_of(scalars.number)(v) if isinstance(v, list) else scalars.number_or_auto(v)
    ),
]
Dtype = Annotated[str, _Read(scalars.dtype)]
Format = Annotated[str, _Read(choice(*FORMATS, **_FORMAT_ALIASES))]
InputFormat = Annotated[str, _Read(choice(*formats.INPUT_FORMATS, **_FORMAT_ALIASES))]
StorageOptions = Annotated[dict[str, Any], _Read(scalars.storage_options)]


class Model(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)


class _Stored(Model):
    storage_options: StorageOptions = Field(default_factory=dict, repr=False, exclude=True)


class Mask(_Stored):
    path: Place
    dataset: Text | None = None
    scene: Text | None = None
    axes: Annotated[str, _Read(_axes)] | None = None
    shape: Shape | None = None
    dtype: Dtype | None = None
    offset: Annotated[int, _Read(integer(0))] = 0
    format: InputFormat | None = None


class Input(Mask):
    spacing: Annotated[tuple[float, ...], _Read(list_of(scalars.positive_number))] | None = None
    unit: Text | None = None
    mask: Mask | None = None
    other_half: Mask | None = None
    no_data: Annotated[float, _Read(_no_data)] | None = None
    channels: Annotated[tuple[int | str, ...], _Read(list_of(scalars.channel))] | None = None
    share_tensor: Flag | None = None


class Output(_Stored):
    path: Place
    dtype: Dtype | None = None
    format: Format | None = None
    chunks: Sides | None = None
    shards: Sides | None = None
    zarr_format: Annotated[int, _Read(lambda value: int(choice("2", "3")(value)))] | None = None
    ome_version: Annotated[str, _Read(choice("0.4", "0.5"))] | None = None
    levels: Count | None = None
    compression: Annotated[str, _Read(lambda value: scalars.text(value).lower())] | None = None
    snapshots: Annotated[tuple[float, ...], _Read(list_of(scalars.number, may_be_empty=True))] = ()


class Diffusion(Model):
    method: Annotated[str | Callable[..., Any], _Read(_method)] = "cEED"
    time: Tunable | None = None
    threshold: Tunable = "auto"
    noise_scale: Scale | None = None
    feature_scale: Scale | None = None
    exponent: Number = 2.0
    alpha: Number = 0.01
    adimensionize: Flag = True
    rescale_trace: Flag | None = None
    steps_per_update: Integer = 5
    time_per_update: Tunable | None = None
    cfl_ratio: Number = 0.7
    time_step: Annotated[str, _Read(choice(*TIME_STEPS))] | None = None
    noise_level: Switchable | None = None
    padding: Switchable | None = None
    saturation: Switchable | None = None
    hot_voxels: Annotated[str | bool | tuple, _Read(one_or_list(_hot_voxels))] | None = None
    strength: Number = 1.0
    channel_axis: Integer | None = None
    per_time_point: Flag = False
    tune_once: Flag = False

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        if self.tune_once and self.per_time_point:
            raise ValueError("has both `tune_once` and `per_time_point`. Keep one")
        return self


class Orientation(Model):
    maps: Annotated[tuple[str, ...], _Read(list_of(choice(*MAPS, color="colour")))] = (
        "direction",
        "anisotropy",
    )
    stride: Sides = 1
    noise_scale: Width = 0.5
    feature_scale: Width = 2.0
    adimensionize: Flag = True


class Job(Model):
    input: Input
    output: Output
    diffusion: Diffusion = Diffusion()
    # With this section, the job makes orientation maps instead of filtering.
    orientation: Orientation | None = None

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


class Tls(Model):
    ca_file: LocalPath
    cert: LocalPath
    key: LocalPath | None = None


class Compute(_Stored):
    cluster: Annotated[str, _Read(_cluster)] = "local"
    scheduler_file: LocalPath | None = None
    tls: Tls | None = None
    workers: Count | None = None
    memory: Annotated[int, _Read(scalars.memory)] | None = None
    block: Sides | None = None
    scratch: Place | None = None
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
