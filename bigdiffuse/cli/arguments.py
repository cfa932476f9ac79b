"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

from __future__ import annotations

import argparse
import difflib
import re
from collections.abc import Sequence
from typing import Any

from bigdiffuse.version import __version__

_MAPS = "direction, normal, linearity, planarity, anisotropy, eigenvalues, colour"
# Flag, configuration key, and help. Values are read like those of --set.
SETTINGS = (
    ("--method", "diffusion.method", "cEED (default), EED, cCED, CED, isotropic or FILE.py:NAME"),
    ("--time", "diffusion.time", "how long to diffuse (default: auto, or 2 with a threshold)"),
    ("--threshold", "diffusion.threshold", "auto (default), or ITK's lambda, such as 0.02"),
    ("--noise-scale", "diffusion.noise_scale", "smoothing before the gradient (auto, or 0.5)"),
    ("--feature-scale", "diffusion.feature_scale", "averaging of orientation (auto, or 2)"),
    ("--exponent", "diffusion.exponent", "sharpness of the threshold (default 2)"),
    ("--alpha", "diffusion.alpha", "diffusivity across edges (default 0.01)"),
    ("--steps-per-update", "diffusion.steps_per_update", "steps in a round (default 5)"),
    ("--cfl-ratio", "diffusion.cfl_ratio", "share of the longest stable step (0.7; tuned, 0.9)"),
    ("--time-step", "diffusion.time_step", "measured (as ITK), fixed or chebyshev (tuned runs)"),
    ("--time-per-update", "diffusion.time_per_update", "the length of a Chebyshev round, or auto"),
    ("--strength", "diffusion.strength", "tune as if the noise were this many times as large"),
    ("--noise-level", "diffusion.noise_level", "where the threshold holds as given, auto or false"),
    ("--hot-voxels", "diffusion.hot_voxels", "keep, repair, auto or false"),
    ("--saturation", "diffusion.saturation", "the detector's limit, left alone; auto or false"),
    ("--padding", "diffusion.padding", "the value of flat regions to leave alone, auto or false"),
    ("--spacing", "input.spacing", "voxel size, such as 2,0.5,0.5 (default: the file's)"),
    ("--axes", "input.axes", "such as czyx, where the file does not say"),
    ("--dataset", "input.dataset", "the array inside an HDF5 file or Zarr group"),
    ("--scene", "input.scene", "a scene, position or well, or all of them: all"),
    ("--channels", "input.channels", "the channels to filter, such as 0,2"),
    ("--mask", "input.mask.path", "a volume that is 0 where voxels are to be left alone"),
    ("--other-half", "input.other_half.path", "an independent half: the mean is filtered"),
    ("--no-data", "input.no_data", "a value that marks voxels to be left alone"),
    ("--shape", "input.shape", "of a raw input, such as 100,200,200"),
    ("--input-dtype", "input.dtype", "of a raw input, such as uint16"),
    ("--dtype", "output.dtype", "of the output (default: the input's)"),
    ("--snapshots", "output.snapshots", "times at which to save the state too, such as 1,2"),
    ("--cluster", "compute.cluster", "local (default), slurm, pbs, lsf, sge or an address"),
    ("--workers", "compute.workers", "how many (default: one for each core)"),
    ("--memory", "compute.memory", "for each worker, such as 2GiB"),
    ("--block", "compute.block", "such as 256,256,256 (default: the best that fits)"),
    ("--scratch", "compute.scratch", "a folder for the state (default: beside the output)"),
    ("--halo-tolerance", "compute.halo_tolerance", "0 is bit-identical for any blocks"),
)
_MAP_SETTINGS = (
    ("--maps", "orientation.maps", f"default: direction,anisotropy; or any of {_MAPS}"),
    ("--stride", "orientation.stride", "keep every so many voxels, such as 4 or 2,4,4 (default 1)"),
    ("--noise-scale", "orientation.noise_scale", "smoothing before the gradient (default 0.5)"),
    ("--feature-scale", "orientation.feature_scale", "averaging of orientation (default 2)"),
)
SWITCHES = (
    ("--rescale-trace", "diffusion.rescale_trace", "make the threshold relative, as ITK does"),
    ("--adimensionize", "diffusion.adimensionize", "count lengths in the finest voxel side"),
    ("--tune-once", "diffusion.tune_once", "give a whole batch the settings of its first volume"),
)
_MAP_SWITCHES = (
    ("--adimensionize", "orientation.adimensionize", "count lengths in the finest voxel side"),
)
_ONLY_FOR_FILTERING = ("diffusion.", "output.snapshots", "compute.halo_tolerance")
_PLAIN = ["--set", "--overwrite", "--restart", "--index", "--quiet", "--json", "--picture"]
_PLAIN += ["--page"]

_EXIT_STATUS = """exit status:
  0 done; 2 the configuration or input is at fault; 75 stopped early, run again to continue;
  130 interrupted; 1 anything else"""


def flags_of(command: str) -> tuple[tuple[str, str, str], ...]:
    """Those that stand for configuration keys."""
    if command != "orient":
        return SETTINGS + SWITCHES
    shared = (each for each in SETTINGS if not each[1].startswith(_ONLY_FOR_FILTERING))
    return *_MAP_SETTINGS, *_MAP_SWITCHES, *shared


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    top = _parser()
    arguments, rest = top.parse_known_args(argv)
    for word in (word.partition("=")[0] for word in rest if word.startswith("-")):
        close = difflib.get_close_matches(
            word, [flag for flag, *_ in flags_of(arguments.command)] + _PLAIN, 1
        )
        hint = f" Did you mean {close[0]}?" if close and close[0] != word else ""
        top.error(f"{arguments.command} has no option {word}.{hint}")
    # argparse gives up on OUTPUT once an option follows INPUT.
    if len(rest) == 1 and arguments.output is None:
        arguments.output = rest.pop()
    if rest:
        top.error(f"too many paths, from {rest[0]} on. Put a pattern of slices in quotes.")
    return arguments


def with_flags(message: str, arguments: argparse.Namespace) -> str:
    """Messages name configuration keys. Add the flags that stand for them."""
    settings = [each for each in flags_of(arguments.command) if each not in SWITCHES]
    for flag, key, _ in settings:
        if getattr(arguments, key, None) is not None:
            message = message.replace(f"--set {key}:", f"{flag}:")
    named = [
        f"{key} is {flag}"
        for flag, key, _ in settings
        if re.search(rf"(?<![\w.]){re.escape(key)}\b", message) and flag not in message
    ]
    direct = arguments.command == "preview" or (hasattr(arguments, "source") and arguments.output)
    return f"{message} (On the command line, {'; '.join(named)}.)" if named and direct else message


def _parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="bigdiffuse",
        description="Remove noise from volumes of any size, and keep edges, membranes and fibres.",
        epilog=_EXIT_STATUS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"bigdiffuse {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # Abbreviations would become ambiguous, and so break scripts, whenever a flag is added.
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    _add_job(command("run", "filter a volume, or continue an unfinished run"))
    plan = _add_job(command("plan", "show what a run would do and need, and write nothing"))
    plan.add_argument("--json", action="store_true", help="print the plan as JSON")
    _add_preview(_add_job(command("preview", "compare settings on a small region, in a picture")))
    orient = command("orient", "map the direction of fibres and sheets, or continue doing so")
    _add_job(orient, "orient").add_argument(
        "--plan", action="store_true", help="only show what it would do and need"
    )
    status = command("status", "tell how far the run of an output is")
    status.add_argument("output", metavar="OUTPUT", help="the output, or the run's configuration")
    status.add_argument("--json", action="store_true", help="print the status as JSON")
    report = command("report", "write a page that shows what a finished run did")
    report.add_argument(
        "output", metavar="OUTPUT", help="or a configuration, or a folder of outputs"
    )
    report.add_argument("--page", metavar="FILE.html", help="default: OUTPUT.report.html")
    report.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    return top


def _add_job(command: argparse.ArgumentParser, name: str = "run") -> argparse.ArgumentParser:
    command.add_argument("source", metavar="CONFIG.yaml | INPUT")
    command.add_argument(
        "output", metavar="OUTPUT", nargs="?", help="its ending is its format; FOLDER/ gets slices"
    )
    add = command.add_argument
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="any configuration key")
    add("--overwrite", action="store_true", help="replace the output once the new one is whole")
    add("--restart", action="store_true", help="discard an unfinished run and begin again")
    add("--index", type=int, metavar="N", help="only this job of a batch, counted from 0")
    add("--quiet", action="store_true", help="print only warnings and errors")
    sections = dict.fromkeys(key.partition(".")[0] for _, key, _ in flags_of(name))
    groups = {section: command.add_argument_group(section) for section in sections}
    for each in flags_of(name):
        flag, key, text = each
        is_switch = each in SWITCHES + _MAP_SWITCHES
        kind: Any = {"action": argparse.BooleanOptionalAction} if is_switch else {"metavar": "X"}
        groups[key.partition(".")[0]].add_argument(flag, dest=key, help=text, **kind)
    return command


def _add_preview(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("preview").add_argument
    add("--picture", required=True, metavar="FILE.png", help="where to write the contact sheet")
    add("--region", metavar="Z0:Z1,Y0:Y1,X0:X1", help="default: one chosen for its structure")
    add("--methods", metavar="A,B", help="compare these methods, instead of thresholds")
    add("--thresholds", metavar="A,B", help="the thresholds to compare")
    add("--times", metavar="A,B", help="the times to compare")
    add("--time-point", type=int, default=0, metavar="N", help="of a series (default 0)")
    add("--channel", type=int, default=0, metavar="N", help="among those filtered (default 0)")
