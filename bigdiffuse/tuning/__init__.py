"""The noise of an image, and the automatic settings that follow from it."""

from bigdiffuse.tuning.choice import Choice, Findings
from bigdiffuse.tuning.chooser import Chooser

__all__ = ["Choice", "Chooser", "Findings"]
