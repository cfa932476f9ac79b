"""A folder, or a pattern, of image files that each hold a slice or a stack."""
