"""Automatic parameters and previews."""

from bigdiffuse.tuning.choice import Choice, choose_parameters

__all__ = ["Choice", "choose_parameters"]
