"""MINRES with one algebraic multigrid cycle on each diagonal block, for problems whose factor is too large."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyamg
from pyamg.relaxation.relaxation import gauss_seidel
from scipy import sparse
from scipy.sparse.linalg import splu

from femkllm._support.types import Floats, Sparse
from femkllm.linalg.saddle import MOST_ITERATIONS, TOLERANCE, SaddlePoint, not_converged
from femkllm.linalg.vectors import dot

# Weaker links, such as a slow exchange between bulk and wall, must not join an aggregate.
STRENGTH = 0.02
OMEGA = 1.7  # the weight of the prolongation's smoother, over Gershgorin's bound


class Multigrid:
    """A symmetric V-cycle of smoothed aggregation, for a positive definite matrix."""

    def __init__(self, matrix: Sparse, smooth: Floats) -> None:
        matrix = sparse.csr_array((matrix.data, *(part.astype(np.int32) for part in (matrix.indices, matrix.indptr))))
        hierarchy = pyamg.smoothed_aggregation_solver(
            matrix,
            B=smooth[:, None],
            strength=("symmetric", {"theta": STRENGTH}),
            # The default weight comes from NumPy's global random numbers, and runs would not repeat.
            smooth=("jacobi", {"weighting": "local", "omega": OMEGA}),
            improve_candidates=None,
            presmoother=None,
            postsmoother=None,
            max_coarse=500,
        )
        *levels, coarsest = hierarchy.levels
        self._levels = [(level.A.tocsr(), level.R.tocsr(), level.P.tocsr()) for level in levels]
        # Unknowns that are coupled to nothing leave empty aggregates.
        empty = sparse.diags_array(1.0 * (coarsest.A.diagonal() == 0))
        self._coarsest = splu(sparse.csc_array(coarsest.A + empty))
        self.nbytes = sum(12 * part.nnz for level in self._levels for part in level)

    def __call__(self, rhs: Floats, depth: int = 0) -> Floats:
        # PyAMG's own cycle computes two more residuals, which a preconditioner has no use for.
        if depth == len(self._levels):
            return self._coarsest.solve(rhs)
        matrix, restriction, prolongation = self._levels[depth]
        x = np.zeros_like(rhs)
        gauss_seidel(matrix, x, rhs, sweep="forward")
        x += prolongation @ self(restriction @ (rhs - matrix @ x), depth + 1)
        gauss_seidel(matrix, x, rhs, sweep="backward")
        return x


class IterativeFactor:
    iterations = 0

    def __init__(self, saddle: SaddlePoint) -> None:
        self._matrix, self._size = saddle.matrix, saddle.H.shape[0]
        first, second, smooth = saddle.preconditioner()
        self._cycles = Multigrid(first, np.ones(self._size)), Multigrid(second, smooth)
        self.nbytes = 12 * self._matrix.nnz + sum(cycle.nbytes for cycle in self._cycles)

    def _precondition(self, residual: Floats) -> Floats:
        first, second = self._cycles
        return np.concatenate([first(residual[: self._size]), second(residual[self._size :])])

    def solve(self, rhs: Floats, guess: Floats | None, tolerance: float = TOLERANCE) -> Floats:
        solution, self.iterations = minres(self._matrix, self._precondition, rhs, guess, tolerance)
        return solution


class Iterative:
    name = "iterative"
    cost = 6.0

    def factor(self, saddle: SaddlePoint) -> IterativeFactor:
        return IterativeFactor(saddle)


def minres(
    matrix: Any, precondition: Callable[[Floats], Floats], rhs: Floats, guess: Floats | None, tolerance: float
) -> tuple[Floats, int]:
    """Iterate until ‖rhs − matrix x‖ ≤ tolerance ‖rhs‖ in the preconditioner's norm; return x and the count.

    This is Algorithm 4.1 of Elman, Silvester and Wathen, "Finite Elements and Fast Iterative Solvers" (2014).
    SciPy's version stops by the Euclidean norm of x, which mixes the units of the two blocks.
    """
    x, v, z = np.zeros_like(rhs), rhs, precondition(rhs)
    size = gamma = math.sqrt(abs(dot(v, z)))
    if not math.isfinite(size):  # The caller checks that the solution is finite.
        return x + math.nan, 0
    if guess is not None:
        residual = rhs - matrix @ guess
        preconditioned = precondition(residual)
        if (warm := math.sqrt(abs(dot(residual, preconditioned)))) < size:
            x, v, z, gamma = guess.copy(), residual, preconditioned, warm

    v_old, w_old, w = np.zeros((3, len(rhs)))
    eta, gamma_old, c_old, c, s_old, s = gamma, 1.0, 1.0, 1.0, 0.0, 0.0
    for iteration in range(MOST_ITERATIONS):
        if abs(eta) <= tolerance * size:
            return x, iteration
        z /= gamma
        v_new = matrix @ z
        delta = dot(v_new, z)
        v_new -= delta / gamma * v
        v_new -= gamma / gamma_old * v_old
        z_new = precondition(v_new)
        gamma_new = math.sqrt(abs(dot(v_new, z_new)))
        diagonal = c * delta - c_old * s * gamma
        pivot = math.hypot(diagonal, gamma_new)
        if not 0 < pivot < math.inf:
            break
        z -= s_old * gamma * w_old
        z -= (s * delta + c_old * c * gamma) * w
        z /= pivot
        c_old, c, s_old, s = c, diagonal / pivot, s, gamma_new / pivot
        x += c * eta * z
        eta *= -s
        v_old, v, w_old, w, z, gamma_old, gamma = v, v_new, w, z, z_new, gamma, gamma_new
    raise not_converged(iteration + 1, abs(eta) / size, tolerance)
