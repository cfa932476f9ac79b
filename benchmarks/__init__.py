"""Measurements of speed and quality, and the gallery."""
