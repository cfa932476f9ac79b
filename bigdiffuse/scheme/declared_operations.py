"""The operations that a job can name, each with the keys of its configuration section."""

from __future__ import annotations

from dataclasses import dataclass, replace

from bigdiffuse.scheme.declarations import Declaration, by_name
from bigdiffuse.scheme.parameters import DECLARED


@dataclass(frozen=True)
class DeclaredOperation:
    """All that the configuration and the command line know of an operation."""

    section: str
    declarations: tuple[Declaration, ...]
    # The command that runs it, and that command's line in --help.
    command: str
    summary: str
    # It completes "this job makes ...".
    product: str

    @property
    def keys(self) -> dict[str, Declaration]:
        return by_name(self.declarations)


def borrowed(name: str, help: str = "") -> Declaration:
    """A parameter of diffusion for another operation, where nothing is tuned."""
    own = DECLARED[name]
    return replace(own, help=help or own.help, is_tuned=False, per_channel=False)


STRENGTH = Declaration(
    "strength",
    "number",
    1.0,
    "tune as if the noise were this many times as large",
    least=0.1,
    most=10,
)
DIFFUSION = DeclaredOperation(
    "diffusion",
    (
        # The spacing is a key of `input`.
        *(each for each in DECLARED.values() if each.name != "spacing"),
        STRENGTH,
        Declaration("channel_axis", "whole number", None),
        Declaration("per_time_point", "flag", False),
        Declaration(
            "tune_once",
            "flag",
            False,
            "give a whole batch the settings of its first volume; a plate shares them by default",
            excludes="per_time_point",
        ),
    ),
    command="run",
    summary="filter a volume, or continue an unfinished run",
    product="a filtered volume",
)

MAPS = ("direction", "normal", "linearity", "planarity", "anisotropy", "eigenvalues", "colour")
ORIENTATION = DeclaredOperation(
    "orientation",
    (
        Declaration(
            "maps",
            "choices",
            ("direction", "anisotropy"),
            f"default: {{default[0]}},{{default[1]}}; or any of {', '.join(MAPS)}",
            choices=MAPS,
            spellings={"color": "colour"},
        ),
        Declaration(
            "stride",
            "whole number",
            1,
            "keep every so many voxels, such as 4 or 2,4,4 (default {default})",
            least=1,
            most=64,
            per_axis=True,
        ),
        borrowed("noise_scale", "smoothing before the gradient (default {default:g})"),
        borrowed("feature_scale", "averaging of orientation (default {default:g})"),
        borrowed("adimensionize"),
    ),
    command="orient",
    summary="map the direction of fibres and sheets, or continue doing so",
    product="orientation maps",
)

# By section. A job that names none of them diffuses.
OPERATIONS = {each.section: each for each in (DIFFUSION, ORIENTATION)}
