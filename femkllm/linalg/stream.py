"""The passes of the iterative solver over vectors and sparse rows, compiled, and shared among threads.

Each entry is computed by one thread, and sums are added chunk by chunk, so no bit depends on the number of threads.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from femkllm._support.jit import kernel, summing_kernel
from femkllm._support.machine import thread_count
from femkllm._support.types import Floats, Ints, Sparse
from femkllm.linalg.team import Team

CHUNK = 2048  # entries that stay in the cache while several vectors pass
WORK_A_THREAD = 100_000  # with fewer numbers than this for each thread, waking them costs more than they save

# An unsigned index spares Numba's test for a negative one.
unsigned = np.uint64


class Rows(NamedTuple):
    starts: Ints
    columns: Ints
    values: Floats

    @classmethod
    def of(cls, matrix: Sparse, precision: Any = np.float64, factor: float = 1.0) -> "Rows":
        starts, columns = (
            part.astype(np.int32, copy=False).view(np.uint32) for part in (matrix.indptr, matrix.indices)
        )
        values = matrix.data if factor == 1 else np.multiply(matrix.data, factor, out=np.empty(matrix.nnz, precision))
        return cls(starts, columns, values.astype(precision, copy=False))

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)


class Threads:
    def __init__(self, count: int | None = None) -> None:
        self._count = count or thread_count()
        self._team = Team(self._count)
        self._batches: dict[tuple[int, int], list[tuple[int, int]]] = {}

    def run(self, task: Callable[..., Any], size: int, work: int, *arguments: Any) -> None:
        """Call `task((first, last), *arguments)` on ranges that cover `size` entries, and read `work` numbers."""
        key = size, max(1, min(self._count, work // WORK_A_THREAD))
        if key not in self._batches:
            ends = [min(size, round(size * k / key[1] / CHUNK) * CHUNK) for k in range(key[1])]
            self._batches[key] = list(pairwise([*ends, size]))
        self._team.map(task, self._batches[key], arguments)

    def over(self, matrix: Rows, task: Callable[..., Any], *arguments: Any) -> None:
        self.run(task, len(matrix.starts) - 1, len(matrix.values), *matrix, *arguments)


Range = tuple[int, int]


@kernel
def multiply(rows: Range, starts: Ints, columns: Ints, values: Floats, x: Floats, out: Floats) -> None:
    """out = Ax."""
    for i in range(unsigned(rows[0]), unsigned(rows[1])):
        total = values.dtype.type(0)
        for k in range(starts[i], starts[i + unsigned(1)]):
            total += values[k] * x[columns[k]]
        out[i] = total


@kernel
def subtract(rows: Range, starts: Ints, columns: Ints, values: Floats, x: Floats, b: Floats, out: Floats) -> None:
    """out = b − Ax."""
    for i in range(unsigned(rows[0]), unsigned(rows[1])):
        total = b[i]
        for k in range(starts[i], starts[i + unsigned(1)]):
            total -= values[k] * x[columns[k]]
        out[i] = total


@kernel
def relax(
    rows: Range, starts: Ints, columns: Ints, values: Floats, inverse: Floats, weights: Floats, b: Floats, x: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """A step of Chebyshev's iteration: out = α x + β out + γ D⁻¹(b − Ax), where `out` holds the iterate before x."""
    alpha, beta, gamma = weights[0], weights[1], weights[2]
    for i in range(unsigned(rows[0]), unsigned(rows[1])):
        total = b[i]
        for k in range(starts[i], starts[i + unsigned(1)]):
            total -= values[k] * x[columns[k]]
        out[i] = alpha * x[i] + (beta * out[i] if beta else beta) + gamma * inverse[i] * total


@kernel
def scale(rows: Range, factor: float, inverse: Floats, b: Floats, out: Floats) -> None:
    for i in range(unsigned(rows[0]), unsigned(rows[1])):
        out[i] = factor * inverse[i] * b[i]


@kernel
def pair_product(
    rows: Range, starts: Ints, columns: Ints, values: Floats, x: Floats, factor: float, more_starts: Ints,
    more_columns: Ints, more_values: Floats, y: Floats, out: Floats,
) -> None:  # fmt: skip
    """out = factor Ax − By, in double precision."""
    for i in range(unsigned(rows[0]), unsigned(rows[1])):
        total = 0.0
        for k in range(starts[i], starts[i + unsigned(1)]):
            total += values[k] * x[columns[k]]
        total *= factor
        for k in range(more_starts[i], more_starts[i + unsigned(1)]):
            total -= more_values[k] * y[more_columns[k]]
        out[i] = total


@kernel
def add_at_nodes(rows: Range, factor: float, b: Floats, weights: Floats, nodes: Ints, x: Floats, out: Floats) -> None:
    """out = factor (b + weights x[nodes])."""
    for i in range(unsigned(rows[0]), unsigned(rows[1])):
        out[i] = factor * (b[i] + weights[i] * x[nodes[i]])


@kernel
def pair_residual(
    rows: Range, starts: Ints, columns: Ints, values: Floats, first: float, b: Floats, second: float, x: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """out = first × b − second × Ax."""
    for i in range(unsigned(rows[0]), unsigned(rows[1])):
        total = 0.0
        for k in range(starts[i], starts[i + unsigned(1)]):
            total += values[k] * x[columns[k]]
        out[i] = first * b[i] - second * total


@summing_kernel
def project(rows: Range, basis: Floats, count: int, squares: Floats, sums: Floats) -> None:
    """Fill each chunk's row of `sums` with the weighted products of the last of `count` vectors with each of them."""
    for first in range(rows[0], rows[1], CHUNK):
        last = min(first + CHUNK, rows[1])
        weights, newest = squares[first:last], basis[count - 1, first:last]
        for j in range(count):
            total, other = squares.dtype.type(0), basis[j, first:last]
            for i in range(len(weights)):
                total += weights[i] * newest[i] * other[i]
            sums[first // CHUNK, j] = total


@kernel
def combine(rows: Range, basis: Floats, shares: Floats, keep: float, out: Floats) -> None:
    """out = keep × out + Σ shares[j] basis[j]."""
    for first in range(rows[0], rows[1], CHUNK):
        last = min(first + CHUNK, rows[1])
        target = out[first:last]
        for i in range(len(target)):
            target[i] *= keep
        for j in range(len(shares)):
            share, other = shares[j], basis[j, first:last]
            for i in range(len(target)):
                target[i] += share * other[i]


@kernel
def assemble(
    rows: Range, starts: Ints, columns: Ints, values: Floats, factor: float, more_starts: Ints, more_columns: Ints,
    more_values: Floats, more_factor: float, out: Floats, roots: Floats,
) -> None:  # fmt: skip
    """Fill `out` with the entries of factor A + more_factor B, for B within A's pattern, and `roots` with D^(−½)."""
    for i in range(unsigned(rows[0]), unsigned(rows[1])):
        for k in range(starts[i], starts[i + unsigned(1)]):
            value = factor * values[k]
            for j in range(more_starts[i], more_starts[i + unsigned(1)]):
                if more_columns[j] == columns[k]:
                    value += more_factor * more_values[j]
            out[k] = value
            if columns[k] == i:
                roots[i] = 1 / np.sqrt(value)


@kernel
def gershgorin(rows: Range, starts: Ints, columns: Ints, values: Floats, roots: Floats, out: Floats) -> None:
    """out = the absolute row sums of D^(−½) A D^(−½)."""
    for i in range(unsigned(rows[0]), unsigned(rows[1])):
        total = values.dtype.type(0)
        for k in range(starts[i], starts[i + unsigned(1)]):
            total += abs(values[k]) * roots[columns[k]]
        out[i] = total * roots[i]
