"""The kind of matrix that every step solves with, and what a solver of it must offer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from femkllm._support.errors import SolverError
from femkllm._support.types import Floats, Ints, Sparse

RESIDUAL_LIMIT = 1e-8  # of a factorisation
STEERING_LIMIT = 1e-4  # of one that only steers an iteration
TOLERANCE = 1e-10  # of an iterative solve
# A solve that starts from the last step's answer reduces that answer's residual at least by the first, unless that
# lies below the second, which is rounding. One pass in single precision gains that much, in about five iterations.
LEAST_GAIN, NOISE = 2e-4, 1e-15
MOST_ITERATIONS = 2000


class BadFactor(SolverError):
    """A factorisation broke down; that of a nearby matrix may not."""


class Stalled(SolverError):
    """An iteration did not converge; with a shorter step it may."""


class DefiniteBlock(NamedTuple):
    """The positive definite matrix `factor` × `stiffness` + `mass`."""

    typical: Sparse  # the stiffness that is the same for a whole run, and guides its multigrid hierarchy
    smooth: Floats  # a vector that this nearly annihilates
    factor: float
    stiffness: Sparse
    mass: Sparse
    linear: Sparse | None = None  # for elements of a higher order, the prolongation from the linear ones

    def matrix(self) -> Sparse:
        return self.factor * self.stiffness + self.mass


class Splitting(NamedTuple):
    """An approximate inverse from two positive definite solves: with E = `shift` and X = `spread`,

        y = second⁻¹ (r₂ + X r₁),        d = first⁻¹ (r₁ − Bᵀy),        w = −y − E d.

    With first = H + BᵀE and second = C + XBᵀ, only the block −B is wrong, and for constant coefficients the
    eigenvalues lie in [½, 1], as system/preconditioner.py derives. E and X are diagonal but for their
    shape: they hold one number for each second unknown, which multiplies the value at its node.
    """

    first: DefiniteBlock
    second: DefiniteBlock
    shift: Floats
    spread: Floats  # which is also the change of d that each second unknown is worth
    layer: Ints | None = None  # the nodes at which this may be far off, so that their equations need a factor


@dataclass(eq=False)
class SaddlePoint:
    """The symmetric matrix [[H, −Bᵀ], [−B, −C]], with C positive semi-definite, on the unknowns (d, w).

    H = `stiffness` + `curvature`, of which the first is the same for a whole run, and C = `tau` × `L`.
    The first block has one unknown a node, in order; `second_nodes` are the nodes of the other unknowns.
    """

    stiffness: Sparse
    curvature: Sparse
    B: Sparse
    tau: float
    L: Sparse
    second_nodes: Ints
    splitting: Callable[[], Splitting]
    convex_diagonal: Floats | None = None  # for an indefinite H: its diagonal without the negative terms
    widest_L: Callable[[], Sparse] | None = None  # if a later L may have entries where this one has none
    steers: bool = False  # whether solves only steer an iteration, so that a few digits will do
    single: bool = False  # whether single precision may do for that

    def times(self, x: Floats) -> Floats:
        """Return `matrix` × x, without the cost of putting that matrix together."""
        d, w = np.split(x, [self.B.shape[1]])
        return np.concatenate([self.H @ d - self.B.T @ w, -(self.B @ d) - self.tau * (self.L @ w)])

    @cached_property
    def H(self) -> Sparse:
        return self.stiffness + self.curvature

    @cached_property
    def C(self) -> Sparse:
        return self.tau * self.L

    @cached_property
    def nodes(self) -> Ints:
        return np.concatenate([np.arange(self.B.shape[1]), self.second_nodes])

    @cached_property
    def matrix(self) -> Sparse:
        halves = [sparse.hstack(pair, format="csr") for pair in ([self.H, -self.B.T.tocsr()], [self.B, self.C])]
        halves[1].data *= -1
        return sparse.vstack(halves, format="csr")

    @cached_property
    def scales(self) -> Floats:
        """The scale of each unknown that makes the pivots of its node about one in size."""
        first = self.H.diagonal() if self.convex_diagonal is None else self.convex_diagonal
        second = self.tau * self.L.diagonal() + self.B.power(2) @ (1 / first)
        return 1 / np.sqrt(np.concatenate([first, second]))


class Work(NamedTuple):
    """About what a run will ask of a solver, which decides between them."""

    factors: float = 1
    solves: float = 1000
    iterations: float = 20_000  # that an iterative solver would take in their place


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


def residual_aim(tolerance: float, of_zero: float, of_guess: float) -> float:
    """Return the residual to reach from a guess. A uniform μ may make up nearly all of it, and hide a faint change."""
    return min(tolerance * of_zero, max(LEAST_GAIN * of_guess, NOISE * of_zero))


def not_converged(iterations: int, residual: float, tolerance: float) -> Stalled:
    return Stalled(
        f"The iterative solver did not converge: after {iterations} iterations the relative residual is "
        f"{residual:.1e}, not {tolerance:.0e}. Use a smaller step, a mesh without slivers, or "
        "solver='direct' on one process."
    )


def check_residual(saddle: SaddlePoint, factor: Factor) -> float:
    """Return the backward error with which `factor` solves a random system of `saddle`. Raise unless it is small."""
    scales = saddle.scales
    rhs = saddle.times(scales * np.random.default_rng(0).uniform(-1, 1, len(scales)))
    solution = factor.solve(rhs, None)
    error = np.abs(scales * (saddle.times(solution) - rhs)).max() / np.abs(scales * rhs).max()
    limit = STEERING_LIMIT if saddle.steers else RESIDUAL_LIMIT
    if not error < limit:
        raise BadFactor(
            f"The factorisation is inaccurate: its relative residual is {error:.1e}, above {limit:.0e}. "
            "Look for nearly flat cells (`femkllm mesh info`) or a step many orders of magnitude too "
            "large or small, or try solver='superlu', which pivots."
        )
    return float(error)
