"""The passes of the iterative solver over vectors and sparse rows, compiled, and shared among threads.

Each entry is computed by one thread, and sums are added chunk by chunk, so no bit depends on the number of threads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from femkllm._support.jit import kernel, summing_kernel
from femkllm._support.machine import thread_count
from femkllm._support.types import Floats, Ints, Sparse
from femkllm.linalg.team import Team
from femkllm.linalg.tickets import CHUNK, draw, is_done, ticket, unsigned

WORK_A_THREAD = 100_000  # with fewer numbers than this for each thread, waking them costs more than they save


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

    def run(self, task: Callable[..., Any], size: int, reads: int, *arguments: Any) -> None:
        """Have the kernel `task(ticket, *arguments)` cover `size` entries, for which it reads that many numbers."""
        work, threads = ticket(size), min(self._count, reads // WORK_A_THREAD)
        if threads < 2:
            task(work, *arguments)
        else:
            self._team.share(task, threads, (work, *arguments), lambda: is_done(work))

    def over(self, matrix: Rows, task: Callable[..., Any], *arguments: Any) -> None:
        self.run(task, len(matrix.starts) - 1, len(matrix.values), *matrix, *arguments)


@kernel
def multiply(work: Ints, starts: Ints, columns: Ints, values: Floats, x: Floats, out: Floats) -> None:
    """out = Ax."""
    first, last = draw(work, 0)
    while first < last:
        for i in range(first, last):
            total = values.dtype.type(0)
            for k in range(starts[i], starts[i + unsigned(1)]):
                total += values[k] * x[columns[k]]
            out[i] = total
        first, last = draw(work, last - first)


@kernel
def subtract(work: Ints, starts: Ints, columns: Ints, values: Floats, x: Floats, b: Floats, out: Floats) -> None:
    """out = b − Ax."""
    first, last = draw(work, 0)
    while first < last:
        for i in range(first, last):
            total = b[i]
            for k in range(starts[i], starts[i + unsigned(1)]):
                total -= values[k] * x[columns[k]]
            out[i] = total
        first, last = draw(work, last - first)


@kernel
def relax(
    work: Ints, starts: Ints, columns: Ints, values: Floats, inverse: Floats, weights: Floats, b: Floats, x: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """A step of Chebyshev's iteration: out = α x + β out + γ D⁻¹(b − Ax), where `out` holds the iterate before x."""
    alpha, beta, gamma = weights[0], weights[1], weights[2]
    first, last = draw(work, 0)
    while first < last:
        for i in range(first, last):
            total = b[i]
            for k in range(starts[i], starts[i + unsigned(1)]):
                total -= values[k] * x[columns[k]]
            out[i] = alpha * x[i] + (beta * out[i] if beta else beta) + gamma * inverse[i] * total
        first, last = draw(work, last - first)


@kernel
def scale(work: Ints, factor: float, inverse: Floats, b: Floats, out: Floats) -> None:
    first, last = draw(work, 0)
    while first < last:
        for i in range(first, last):
            out[i] = factor * inverse[i] * b[i]
        first, last = draw(work, last - first)


@kernel
def pair_product(
    work: Ints, starts: Ints, columns: Ints, values: Floats, x: Floats, factor: float, more_starts: Ints,
    more_columns: Ints, more_values: Floats, y: Floats, out: Floats,
) -> None:  # fmt: skip
    """out = factor Ax − By, in double precision."""
    first, last = draw(work, 0)
    while first < last:
        for i in range(first, last):
            total = 0.0
            for k in range(starts[i], starts[i + unsigned(1)]):
                total += values[k] * x[columns[k]]
            total *= factor
            for k in range(more_starts[i], more_starts[i + unsigned(1)]):
                total -= more_values[k] * y[more_columns[k]]
            out[i] = total
        first, last = draw(work, last - first)


@kernel
def add_at_nodes(work: Ints, factor: float, b: Floats, weights: Floats, nodes: Ints, x: Floats, out: Floats) -> None:
    """out = factor (b + weights x[nodes])."""
    first, last = draw(work, 0)
    while first < last:
        for i in range(first, last):
            out[i] = factor * (b[i] + weights[i] * x[nodes[i]])
        first, last = draw(work, last - first)


@kernel
def pair_residual(
    work: Ints, starts: Ints, columns: Ints, values: Floats, alpha: float, b: Floats, beta: float, x: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """out = α b − β Ax."""
    first, last = draw(work, 0)
    while first < last:
        for i in range(first, last):
            total = 0.0
            for k in range(starts[i], starts[i + unsigned(1)]):
                total += values[k] * x[columns[k]]
            out[i] = alpha * b[i] - beta * total
        first, last = draw(work, last - first)


@summing_kernel
def project(work: Ints, basis: Floats, count: int, squares: Floats, sums: Floats) -> None:
    """Fill each chunk's row of `sums` with the weighted products of the last of `count` vectors with each of them."""
    first, last = draw(work, 0)
    while first < last:
        weights, newest = squares[first:last], basis[count - 1, first:last]
        for j in range(count):
            total, other = squares.dtype.type(0), basis[j, first:last]
            for i in range(len(weights)):
                total += weights[i] * newest[i] * other[i]
            sums[first // unsigned(CHUNK), j] = total
        first, last = draw(work, last - first)


@kernel
def combine(work: Ints, basis: Floats, shares: Floats, keep: float, out: Floats) -> None:
    """out = keep × out + Σ shares[j] basis[j]."""
    first, last = draw(work, 0)
    while first < last:
        target = out[first:last]
        for i in range(len(target)):
            target[i] *= keep
        for j in range(len(shares)):
            share, other = shares[j], basis[j, first:last]
            for i in range(len(target)):
                target[i] += share * other[i]
        first, last = draw(work, last - first)


@kernel
def assemble(
    work: Ints, starts: Ints, columns: Ints, values: Floats, factor: float, more_starts: Ints, more_columns: Ints,
    more_values: Floats, more_factor: float, out: Floats, roots: Floats,
) -> None:  # fmt: skip
    """Fill `out` with the entries of factor A + more_factor B, for B within A's pattern, and `roots` with D^(−½)."""
    first, last = draw(work, 0)
    while first < last:
        for i in range(first, last):
            for k in range(starts[i], starts[i + unsigned(1)]):
                value = factor * values[k]
                for j in range(more_starts[i], more_starts[i + unsigned(1)]):
                    if more_columns[j] == columns[k]:
                        value += more_factor * more_values[j]
                out[k] = value
                if columns[k] == i:
                    roots[i] = 1 / np.sqrt(value)
        first, last = draw(work, last - first)


@kernel
def gershgorin(work: Ints, starts: Ints, columns: Ints, values: Floats, roots: Floats, out: Floats) -> None:
    """out = the absolute row sums of D^(−½) A D^(−½)."""
    first, last = draw(work, 0)
    while first < last:
        for i in range(first, last):
            total = values.dtype.type(0)
            for k in range(starts[i], starts[i + unsigned(1)]):
                total += abs(values[k]) * roots[columns[k]]
            out[i] = total * roots[i]
        first, last = draw(work, last - first)
