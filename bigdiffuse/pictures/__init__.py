"""Previews and reports, and the pictures in them."""
