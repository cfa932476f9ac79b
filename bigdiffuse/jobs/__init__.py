"""A configuration becomes a finished output."""
