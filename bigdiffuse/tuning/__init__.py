"""Automatic parameters and previews."""
