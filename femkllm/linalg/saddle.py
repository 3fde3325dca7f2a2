"""The kind of matrix that every step solves with, and what a solver of it must offer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from femkllm._support.errors import SolverError
from femkllm._support.types import Floats, Ints, Sparse

RESIDUAL_LIMIT = 1e-8  # of a factorisation
ROUGH_RESIDUAL_LIMIT = 1e-4
TOLERANCE = 1e-10  # of an iterative solve
MOST_ITERATIONS = 2000


class BadFactor(SolverError):
    """A factorisation broke down; that of a nearby matrix may not."""


@dataclass(eq=False)
class SaddlePoint:
    """The symmetric matrix [[H, −Bᵀ], [−B, −C]], with C positive semi-definite.

    The first block has one unknown a node, in order; `second_nodes` are the nodes of the other unknowns.
    `preconditioner` returns two positive definite matrices, of the sizes of H and C, whose block
    diagonal is close to the absolute value of the whole, and a vector that is smooth for the second.
    """

    H: Sparse
    B: Sparse
    C: Sparse
    second_nodes: Ints
    preconditioner: Callable[[], tuple[Sparse, Sparse, Floats]]
    convex_diagonal: Floats | None = None  # for an indefinite H: its diagonal without the negative terms
    widest_C: Callable[[], Sparse] | None = None  # if a later C may have entries where this one has none
    rough: bool = False  # whether solves only steer an iteration, and single precision may do

    def pattern(self) -> Sparse:
        """Return a matrix with an entry wherever a matrix of the run can have one."""
        return self.matrix if self.widest_C is None else replace(self, C=self.widest_C()).matrix

    @cached_property
    def nodes(self) -> Ints:
        return np.concatenate([np.arange(self.H.shape[0]), self.second_nodes])

    @cached_property
    def matrix(self) -> Sparse:
        return sparse.block_array([[self.H, -self.B.T.tocsr()], [-self.B, -self.C]], format="csr")

    def scales(self) -> Floats:
        """Return the scale of each unknown that makes the pivots of its node about one in size."""
        first = self.H.diagonal() if self.convex_diagonal is None else self.convex_diagonal
        second = self.C.diagonal() + self.B.power(2) @ (1 / first)
        return 1 / np.sqrt(np.concatenate([first, second]))


class Factor(Protocol):
    """A matrix made ready for many solves."""

    nbytes: int
    iterations: int  # of the last solve

    def solve(self, rhs: Floats, guess: Floats | None, tolerance: float = TOLERANCE) -> Floats:
        """Return the solution. Only iterative solvers look at `guess`, and at the relative `tolerance`."""


class Solver(Protocol):
    """Prepares matrices that all have one sparsity pattern."""

    name: str
    cost: float  # of a factor, in solves: an estimate that is the same on every machine

    def factor(self, saddle: SaddlePoint) -> Factor: ...


def not_converged(iterations: int, residual: float, tolerance: float) -> SolverError:
    return SolverError(
        f"The iterative solver did not converge: after {iterations} iterations the relative residual is "
        f"{residual:.1e}, not {tolerance:.0e}. Use a smaller step, a mesh without slivers, or "
        "solver='direct' on one process."
    )


def check_residual(saddle: SaddlePoint, factor: Factor) -> None:
    """Raise unless `factor` solves a random system of `saddle` with a small backward error."""
    matrix, scales = saddle.matrix, saddle.scales()
    rhs = matrix @ (scales * np.random.default_rng(0).uniform(-1, 1, len(scales)))
    solution = factor.solve(rhs, None)
    error = np.abs(scales * (matrix @ solution - rhs)).max() / np.abs(scales * rhs).max()
    limit = ROUGH_RESIDUAL_LIMIT if saddle.rough else RESIDUAL_LIMIT
    if not error < limit:
        raise BadFactor(
            f"The factorisation is inaccurate: its relative residual is {error:.1e}, above {limit:.0e}. "
            "Look for nearly flat cells (`femkllm mesh info`) or a step many orders of magnitude too "
            "large or small, or try solver='superlu', which pivots."
        )
