"""Locations, the journal, the block store and the lock: all that removes, renames or syncs."""

from bigdiffuse.storage.locations import Location, redact

__all__ = ["Location", "redact"]
