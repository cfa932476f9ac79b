"""The noise of an image, and the automatic settings that follow from it."""

from bigdiffuse.tuning.choice import Choice, Chooser, Findings

__all__ = ["Choice", "Chooser", "Findings"]
