"""A plate in, a plate out: each field is a job, and the whole is published at once."""
