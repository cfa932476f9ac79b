"""Automatic parameters and previews."""

from bigdiffuse.tuning.choice import Choice, choose_parameters
from bigdiffuse.tuning.previews import Preview, preview
from bigdiffuse.tuning.tiles import Tile

__all__ = ["Choice", "Preview", "Tile", "choose_parameters", "preview"]
