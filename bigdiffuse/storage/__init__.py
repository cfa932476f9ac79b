"""Locations, the journal, the block store and the lock: all that removes, renames or syncs."""

from bigdiffuse.storage.locations import Location
from bigdiffuse.storage.urls import redact

__all__ = ["Location", "redact"]
