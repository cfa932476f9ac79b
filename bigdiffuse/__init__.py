"""Edge-preserving anisotropic diffusion for volumes larger than memory."""

import importlib
from typing import TYPE_CHECKING, Any

from bigdiffuse.errors import BigdiffuseError, InputError, RunError, Stopped
from bigdiffuse.version import __version__

if TYPE_CHECKING:
    from bigdiffuse.api.building_blocks import diffusion_tensor, linear_diffusion, structure_tensor
    from bigdiffuse.api.nonlinear import diffuse
    from bigdiffuse.api.orientation import Orientation, orientation
    from bigdiffuse.api.tuning import tune
    from bigdiffuse.engine.report import Report, Round
    from bigdiffuse.jobs.batch import run

__all__ = [
    "BigdiffuseError",
    "InputError",
    "Orientation",
    "Report",
    "Round",
    "RunError",
    "Stopped",
    "__version__",
    "diffuse",
    "diffusion_tensor",
    "linear_diffusion",
    "orientation",
    "run",
    "structure_tensor",
    "tune",
]

# Loaded on first use, so that the command line starts quickly.
_MODULES = {
    "Orientation": "api.orientation",
    "Report": "engine.report",
    "Round": "engine.report",
    "diffuse": "api.nonlinear",
    "diffusion_tensor": "api.building_blocks",
    "linear_diffusion": "api.building_blocks",
    "orientation": "api.orientation",
    "run": "jobs.batch",
    "structure_tensor": "api.building_blocks",
    "tune": "api.tuning",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'bigdiffuse' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bigdiffuse.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
