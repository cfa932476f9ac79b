"""The processor features and bounds checks that the kernels are compiled for."""

import numba
from llvmlite import binding

from bigdiffuse.kernels.layout import LANES

_CONFIG = vars(numba.config)


def _has_avx512() -> bool:
    """Whether numba compiles for AVX-512: NUMBA_CPU_FEATURES and NUMBA_ENABLE_AVX have a say."""
    if _CONFIG["CPU_FEATURES"] is not None:
        return "+avx512f" in _CONFIG["CPU_FEATURES"].split(",")
    try:
        return bool(_CONFIG["ENABLE_AVX"] and binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        # LLVM cannot tell on every system.
        return False


# Set by NUMBA_BOUNDSCHECK=1.
BOUNDS_CHECKED = bool(_CONFIG["BOUNDSCHECK"])

# The Gaussians take a segment in pieces of this many lanes: without AVX-512, a whole one would not
# leave them enough registers. The results do not depend on it.
PIECE = LANES if _has_avx512() else LANES // 2
