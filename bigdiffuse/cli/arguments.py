"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

from __future__ import annotations

import argparse
import difflib
import re
import sys
from collections.abc import Sequence
from typing import Any

from bigdiffuse.cli.options import SWITCH, options_of
from bigdiffuse.scheme.declared_operations import DIFFUSION, OPERATIONS
from bigdiffuse.version import __version__

# The flags that stand for no key, among which a misspelt one is looked for too.
_OTHER_FLAGS = ["--set", "--overwrite", "--restart", "--index", "--quiet", "--json", "--picture"]
_OTHER_FLAGS += ["--page"]
# What other programs call a flag, where spelling gives no clue.
_SYNONYMS = {"--crop": "--region", "--roi": "--region", "--voxel-size": "--spacing"}

_EXIT_STATUS = """exit status:
  0 done; 2 the configuration or input is at fault; 75 stopped early, run again to continue;
  130 interrupted; 1 anything else"""


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    top = _parser()
    arguments, rest = top.parse_known_args(_joined(sys.argv[1:] if argv is None else argv))
    for word in (word.partition("=")[0] for word in rest if word.startswith("-")):
        flags = [option.flag for option in options_of(arguments.command)]
        close = difflib.get_close_matches(_SYNONYMS.get(word, word), flags + _OTHER_FLAGS, 1)
        hint = f" Did you mean {close[0]}?" if close and close[0] != word else ""
        top.error(f"{arguments.command} has no option {word}.{hint}")
    # argparse gives up on OUTPUT once an option follows INPUT.
    if len(rest) == 1 and arguments.output is None:
        arguments.output = rest.pop()
    if rest:
        top.error(f"too many paths, from {rest[0]} on. Put a pattern with * in quotes.")
    return arguments


def _joined(words: Sequence[str]) -> list[str]:
    """The words, with a value such as -1,2 joined to its flag: argparse would take it for one."""
    joined: list[str] = []
    for word in words:
        if re.match(r"-\.?\d", word) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return joined


def with_flags(message: str, arguments: argparse.Namespace) -> str:
    """The message, with the flags that stand for the configuration keys that it names."""
    settings = [each for each in options_of(arguments.command) if each.form is not SWITCH]
    for flag, key, *_ in settings:
        if getattr(arguments, key, None) is not None:
            message = message.replace(f"--set {key}:", f"{flag}:")
    named = [
        f"{key} is {flag}"
        for flag, key, *_ in settings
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

    _add_job(command(DIFFUSION.command, DIFFUSION.summary))
    plan = _add_job(command("plan", "show what a run would do and need, and write nothing"))
    plan.add_argument("--json", action="store_true", help="print the plan as JSON")
    preview = command("preview", "compare settings on a small region, in a picture")
    _add_preview(_add_job(preview, "preview"))
    for each in OPERATIONS.values():
        if each is not DIFFUSION:
            _add_job(command(each.command, each.summary), each.command).add_argument(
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
        "output",
        metavar="OUTPUT",
        nargs="?",
        help="its ending is its format; FOLDER/ gets slices; {stem} makes a batch",
    )
    add = command.add_argument
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="any configuration key")
    add("--overwrite", action="store_true", help="replace the output once the new one is whole")
    add("--restart", action="store_true", help="discard an unfinished run and begin again")
    add("--index", type=int, metavar="N", help="only this job of a batch, counted from 0")
    add("--quiet", action="store_true", help="print only warnings and errors")
    options = options_of(name)
    sections = dict.fromkeys(option.key.partition(".")[0] for option in options)
    groups = {section: command.add_argument_group(section) for section in sections}
    for flag, key, form, text in options:
        is_switch = form is SWITCH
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
