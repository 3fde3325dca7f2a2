"""Building sparse matrices from others."""

import operator
from functools import reduce

import numpy as np
from scipy import sparse

from femkllm._support.types import Ints, Sparse


def selection(indices: Ints, size: int) -> Sparse:
    """Return the matrix that takes a vector v of length `size` to v[indices]."""
    rows = np.arange(len(indices) + 1, dtype=np.int32)
    return sparse.csr_array((np.ones(len(indices)), indices.astype(np.int32), rows), shape=(len(indices), size))


def congruent(outer: Sparse, inner: Sparse) -> Sparse:
    """Return outerᵀ inner outer."""
    return outer.T.tocsr() @ (inner @ outer)


def summed(matrices: list[Sparse]) -> Sparse:
    return reduce(operator.add, matrices).tocsr()
