"""Edge-preserving anisotropic diffusion for volumes larger than memory."""
