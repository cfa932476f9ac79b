"""The noise of an image, and the automatic settings that follow from it."""

from bigdiffuse.tuning.choice import Choice, choose_parameters

__all__ = ["Choice", "choose_parameters"]
