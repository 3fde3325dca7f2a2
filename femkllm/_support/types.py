"""Type aliases shared by all layers."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
PathLike: TypeAlias = str | os.PathLike[str]

# A SciPy sparse array in CSR form. SciPy ships no types for it.
Sparse: TypeAlias = Any

# A function of the values of φ or ψ.
FieldFunction: TypeAlias = Callable[[Floats], Any]

# A function f(x, t) of positions x, of shape (dim, n), and of the time.
Source: TypeAlias = Callable[[Floats, float], Any]
