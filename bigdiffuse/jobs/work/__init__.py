"""Choosing parameters, getting workers, filtering and writing."""
