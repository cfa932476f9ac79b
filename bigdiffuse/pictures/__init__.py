"""Previews, and the pictures in them."""
