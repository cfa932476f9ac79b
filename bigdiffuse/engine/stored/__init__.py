"""Sweeps over an image in storage, by journalled tasks."""
