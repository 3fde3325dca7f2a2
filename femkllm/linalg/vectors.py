"""Operations on vectors that must stay out of BLAS."""

import numpy as np

from femkllm._support.types import Floats


def dot(a: Floats, b: Floats) -> float:
    """Return aᵀb. BLAS threads would spin between the steps, and the sum would depend on their number."""
    return float(np.einsum("i,i", a, b))
