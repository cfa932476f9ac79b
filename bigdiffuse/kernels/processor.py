"""What the kernels are compiled for."""

import numba
from numba.core.codegen import get_host_cpu_features

from bigdiffuse.kernels.layout import LANES

_CONFIG = vars(numba.config)
_FEATURES = (
    _CONFIG["CPU_FEATURES"] if _CONFIG["CPU_FEATURES"] is not None else get_host_cpu_features()
)

# Set by NUMBA_BOUNDSCHECK=1.
BOUNDS_CHECKED = bool(_CONFIG["BOUNDSCHECK"])

# The Gaussians take a segment in pieces of this many lanes: without AVX-512, a whole one would not
# leave them enough registers. The results do not depend on it.
PIECE = LANES if "+avx512f" in _FEATURES.split(",") else LANES // 2
