"""The flags that stand for configuration keys. Their values are read like those of --set."""

from __future__ import annotations

import json
from enum import Enum, auto
from typing import NamedTuple

from bigdiffuse.scheme.declarations import Declaration
from bigdiffuse.scheme.declared_operations import DIFFUSION, OPERATIONS, DeclaredOperation


class Form(Enum):
    """How a flag's value is typed."""

    ONE = auto()
    # It is never read as YAML.
    TEXT = auto()
    # Commas separate its entries.
    LIST = auto()
    # One value, or a list with one for each axis.
    AXES = auto()
    # It takes no value, and has an opposite with --no-.
    SWITCH = auto()


ONE, TEXT, LIST, AXES, SWITCH = Form


class Option(NamedTuple):
    flag: str
    key: str
    form: Form
    help: str

    def override(self, value: str | bool) -> str:
        """The flag with this value, as --set would have it."""
        if isinstance(value, bool) or self.form is TEXT:
            return f"{self.key}={json.dumps(value, ensure_ascii=False)}"
        is_list = self.form is LIST or (self.form is AXES and "," in value)
        if is_list and not value.startswith("["):
            return f"{self.key}=[{', '.join(value.split(','))}]"
        return f"{self.key}={value}"


_OF_ALL_OPERATIONS = (
    ("--spacing", "input.spacing", LIST, "voxel size, such as 2,0.5,0.5 (default: the file's)"),
    ("--unit", "input.unit", TEXT, "of the voxel size, such as um or nm (default: the file's)"),
    ("--axes", "input.axes", ONE, "such as czyx, where the file does not say"),
    ("--dataset", "input.dataset", TEXT, "the array inside an HDF5 file or Zarr group"),
    ("--scene", "input.scene", TEXT, "a scene, position or well, or all of them: all"),
    ("--channels", "input.channels", LIST, "the channels to filter, such as 0,2"),
    ("--region", "input.region", TEXT, "only this box of the file's voxels, such as 8:40,20:60,:"),
    ("--bin", "input.bin", AXES, "take the means of so many voxels first, such as 2 or 1,2,2"),
    ("--mask", "input.mask.path", TEXT, "0 where voxels are to be left alone; for orient, auto"),
    ("--other-half", "input.other_half.path", TEXT, "an independent half: the mean is filtered"),
    ("--other-half-replace", "input.other_half.replace", LIST, "finds it by name, such as EVN,ODD"),
    ("--no-data", "input.no_data", ONE, "a value that marks voxels to be left alone"),
    ("--shape", "input.shape", LIST, "of a raw input, such as 100,200,200"),
    ("--input-dtype", "input.dtype", TEXT, "of a raw input, such as uint16"),
    ("--dtype", "output.dtype", TEXT, "of the output (default: the input's)"),
    ("--range", "output.range", AXES, "the values that span an integer type: LOW,HIGH or auto"),
    (
        "--snapshots",
        "output.snapshots",
        LIST,
        "times at which to save the state too, such as 1,2",
    ),
    (
        "--cluster",
        "compute.cluster",
        ONE,
        "local (default), slurm, pbs, lsf, sge or an address",
    ),
    ("--workers", "compute.workers", ONE, "how many (default: one for each core)"),
    ("--memory", "compute.memory", ONE, "for each worker, such as 2GiB"),
    ("--block", "compute.block", AXES, "such as 256,256,256 (default: the best that fits)"),
    ("--scratch", "compute.scratch", TEXT, "a folder for the state (default: beside the output)"),
    ("--halo-tolerance", "compute.halo_tolerance", ONE, "0 is bit-identical for any blocks"),
)
_ONLY_OF_DIFFUSION = ("--range", "--snapshots", "--halo-tolerance")


def operation_of(command: str) -> DeclaredOperation:
    """The operation whose flags a command takes."""
    return next((each for each in OPERATIONS.values() if each.command == command), DIFFUSION)


def options_of(command: str) -> list[Option]:
    operation = operation_of(command)
    own = [_declared(operation.section, each) for each in operation.declarations if each.help]
    left_out: tuple[str, ...] = () if operation is DIFFUSION else _ONLY_OF_DIFFUSION
    # A preview's own --region is the part that its picture shows.
    left_out += ("--region",) * (command == "preview")
    shared = [Option(*each) for each in _OF_ALL_OPERATIONS if each[0] not in left_out]
    return sorted(own, key=lambda option: option.form is SWITCH) + shared


def _declared(section: str, declaration: Declaration) -> Option:
    forms = {"flag": SWITCH, "choices": LIST}
    form = forms.get(declaration.kind, AXES if declaration.per_axis else ONE)
    text = declaration.help.format(default=declaration.default)
    return Option(declaration.flag, f"{section}.{declaration.name}", form, text)
