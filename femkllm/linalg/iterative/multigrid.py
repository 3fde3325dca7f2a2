"""Algebraic multigrid for τL + M, with one hierarchy for all τ: PyAMG's smoothed aggregation of L alone.

Elements of a higher order first go down to the linear ones on the same mesh.
See P. Vaněk, J. Mandel and M. Brezina, Computing 56 (1996) 179–196.
"""

import math
from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from femkllm._support.types import Floats, Sparse
from femkllm.linalg.iterative import passes
from femkllm.linalg.matrices import congruent, diagonal_matrix
from femkllm.linalg.saddle import DefiniteBlock
from femkllm.linalg.slices import Slicer, Slices
from femkllm.linalg.threads.chunks import Threads
from femkllm.linalg.vectors import dot

# Weaker links, such as a slow exchange between bulk and wall, must not join an aggregate.
STRENGTH = 0.02
OMEGA = 1.7  # the weight of the prolongation's smoother, over Gershgorin's bound
COARSEST = 500
SMOOTHED = 5.0  # the ratio of the eigenvalues that a smoother damps
DEGREE = 2
EASY = 30.0  # the condition up to which Chebyshev's iteration needs no coarser level
# Above order 1, Gershgorin's bound is up to three times the top eigenvalue, and a smoother that aims there doubles the
# iterations. So that eigenvalue is estimated from below by so many steps of Lanczos's method, and raised by this
# factor. These are the defaults of PETSc's Chebyshev iteration.
LANCZOS_STEPS, MARGIN = 10, 1.1


class Coarsening(NamedTuple):
    prolongation: Sparse
    restriction: Sparse
    stiffness: Sparse  # the typical one, on the coarse level


class Form(NamedTuple):
    slices: Slices
    diagonal: Floats

    @classmethod
    def of(cls, matrix: Sparse, factor: float, slicer: Slicer, precision: Any) -> "Form":
        return cls(slicer(matrix, precision, factor), (factor * matrix.diagonal()).astype(precision))


class Hierarchy:
    """It depends on the typical stiffness alone, so a resumed run gets the same. It is built when first needed."""

    def __init__(self, typical: Sparse, smooth: Floats, threads: Threads, linear: Sparse | None = None) -> None:
        self.typical, self.smooth, self.threads, self._linear = typical, smooth, threads, linear
        self.slicers: dict[tuple[str, int], Slicer] = defaultdict(lambda: Slicer(threads))
        self.size = float(typical.diagonal().mean())
        self._transfers: list[Coarsening] | None = None
        self._stiffnesses: dict[tuple[int, Any], Form] = {}
        self._moves: dict[tuple[int, Any], list[Slices]] = {}

    @property
    def transfers(self) -> list[Coarsening]:
        if self._transfers is None:
            self._transfers, typical, smooth = [], self.typical, self.smooth
            if self._linear is not None:
                prolongation = sparse.csr_array(diagonal_matrix(smooth) @ self._linear)
                # An unknown that is zero in the smooth vector, as that of a wall that relaxes, needs only the smoother.
                prolongation = prolongation[:, np.flatnonzero(abs(prolongation).sum(axis=0))]
                typical, smooth = _without_rounding(congruent(prolongation, typical)), np.ones(prolongation.shape[1])
                self._transfers.append(Coarsening(prolongation, prolongation.T.tocsr(), typical))
            self._transfers += self._aggregate(typical, smooth) if len(smooth) else []
            # A level is empty if walls hold all corners, as in a slit that is one cell thick.
            self._transfers = [each for each in self._transfers if each.stiffness.shape[0]]
        return self._transfers

    def stiffness(self, depth: int, matrix: Sparse, precision: Any) -> Form:
        """Return a level's stiffness over `size`. The typical ones are kept."""
        key, typical = (depth, precision), self.transfers[depth - 1].stiffness if depth else self.typical
        if matrix is typical and key in self._stiffnesses:
            return self._stiffnesses[key]
        slicer = Slicer(self.threads) if matrix is typical else self.slicers["stiffness", depth]
        found = Form.of(matrix, 1 / self.size, slicer, precision)
        return self._stiffnesses.setdefault(key, found) if matrix is typical else found

    def nothing(self, precision: Any) -> Form:
        """Return a stiffness of zero for the finest level."""
        return Form.of(sparse.csr_array(self.typical.shape), 1.0, self.slicers["nothing", 0], precision)

    def moves(self, depth: int, precision: Any) -> list[Slices]:
        """Return the prolongation and the restriction."""
        if (depth, precision) not in self._moves:
            self._moves[depth, precision] = [
                Slicer(self.threads)(each, precision) for each in self.transfers[depth][:2]
            ]
        return self._moves[depth, precision]

    def _aggregate(self, typical: Sparse, smooth: Floats) -> list[Coarsening]:
        import pyamg

        size = self.size
        indices = (part.astype(np.int32) for part in (typical.indices, typical.indptr))
        levels = pyamg.smoothed_aggregation_solver(
            sparse.csr_array((typical.data / size, *indices), typical.shape),
            B=smooth[:, None],
            strength=("symmetric", {"theta": STRENGTH}),
            # The default weight comes from NumPy's global random numbers, and runs would not repeat.
            smooth=("jacobi", {"weighting": "local", "omega": OMEGA}),
            improve_candidates=None,
            presmoother=None,
            postsmoother=None,
            max_coarse=COARSEST,
        ).levels
        transfers: list[Coarsening] = []
        above = np.ones(len(smooth))
        for fine, coarse in pairwise(levels):
            # In this scaling the smooth vector of each coarse level is all ones.
            below = coarse.B[:, 0]
            kept = np.flatnonzero(below)
            columns = sparse.csr_array((below[kept], (kept, np.arange(len(kept)))), (len(below), len(kept)))
            prolongation = sparse.csr_array(fine.P.tocsr() @ columns)
            if transfers:
                prolongation = sparse.diags_array(1 / above[above != 0]) @ prolongation[np.flatnonzero(above)]
            stiffness = size * (columns.T @ sparse.csr_array(coarse.A.tocsr()) @ columns)
            transfers.append(Coarsening(prolongation.tocsr(), prolongation.T.tocsr(), stiffness.tocsr()))
            above = below
        return transfers


def _without_rounding(matrix: Sparse) -> Sparse:
    """Drop the entries that should have cancelled, as those across the right angles of a grid."""
    roots = np.sqrt(np.abs(matrix.diagonal()))
    matrix.data[np.abs(matrix.data) < 1e-12 * roots.repeat(np.diff(matrix.indptr)) * roots[matrix.indices]] = 0
    matrix.eliminate_zeros()
    return matrix


class _Stage:
    """`factor` × `stiffness` + `mass`. The two stay apart, since the first serves for a whole run."""

    def __init__(self, factor: float, stiffness: Form, mass: Form, threads: Threads) -> None:
        precision, size = stiffness.diagonal.dtype, len(stiffness.diagonal)
        self.matrix = factor, stiffness.slices, mass.slices
        self.reads = len(self.matrix[1].values) + len(self.matrix[2].values)
        self.b, self.x, self.other = np.empty((3, size), precision)
        self.inverse = 1 / (factor * stiffness.diagonal + mass.diagonal)
        threads.run(passes.gershgorin, size, self.reads, *self.matrix, np.sqrt(self.inverse), self.other)
        self.top = float(self.other.max())
        self.steps = np.zeros((0, 3), precision)

    def lower_top(self, threads: Threads) -> None:
        """Replace the bound on the eigenvalues by an estimate."""
        (factor, stiffness, mass), roots = self.matrix, np.sqrt(self.inverse)
        v = np.random.default_rng(0).uniform(-1, 1, len(roots)).astype(roots.dtype)
        before, size, tridiagonal = 0 * v, math.sqrt(dot(v, v)), np.zeros((LANCZOS_STEPS + 1,) * 2)
        for k in range(LANCZOS_STEPS):
            x = roots * (v := v / size)
            product = roots * passes.mix(threads, self.other, (factor, stiffness, x), (1.0, mass, x))
            tridiagonal[k, k] = along = dot(product, v)
            before, v = v, product - along * v - size * before
            tridiagonal[k + 1, k] = size = math.sqrt(dot(v, v))
            if not size > 0:
                return
        self.top = min(self.top, MARGIN * float(np.linalg.eigvalsh(tridiagonal[:-1, :-1])[-1]))

    def aim(self, ratio: float, degree: int) -> None:
        """Choose the weights of the steps that damp the eigenvalues from the top one down by `ratio`."""
        middle, radius = self.top * (1 + 1 / ratio) / 2, self.top * (1 - 1 / ratio) / 2
        rho, steps = radius / middle, [(1.0, 0.0, 1 / middle)]
        for _ in range(degree - 1):
            old, rho = rho, 1 / (2 * middle / radius - rho)
            steps.append((1 + rho * old, -rho * old, 2 * rho / radius))
        self.steps = np.array(steps, self.b.dtype)
        self.steps_from_zero = self.steps.copy()
        self.steps_from_zero[1:2, 1] = 0


class Cycle:
    """A V-cycle with Chebyshev's smoother, down to where the mass makes the matrix easy.

    It takes its right-hand side, divided by `unit`, in `b`.
    """

    def __init__(self, block: DefiniteBlock, hierarchy: Hierarchy, precision: Any) -> None:
        self._threads, self._levels, self._transfers, self._coarsest = hierarchy.threads, [], [], None
        stiffness, mass, lumped = block.stiffness, block.mass, block.mass @ block.smooth
        # A consistent mass matrix has eigenvalues well below its row sums.
        floor = 1.0 if mass.nnz < 2 * len(lumped) else 0.3
        masses, varies = (np.abs(lumped) if floor == 1 else floor * mass.diagonal()), stiffness is not block.typical
        self.unit = block.factor * hierarchy.size + float(np.abs(lumped).mean())
        factor = float(block.factor * hierarchy.size / self.unit)
        for depth in range(100):
            joined = not depth and block.linear is not None  # This mass is as full as the stiffness: one pass has both.
            slicer = hierarchy.slicers["mass", depth]
            own = Form.of(block.matrix() if joined else mass, 1 / self.unit, slicer, precision)
            rest = hierarchy.nothing(precision) if joined else hierarchy.stiffness(depth, stiffness, precision)
            level = _Stage(factor, rest, own, self._threads)
            if joined and len(masses) > COARSEST:
                level.lower_top(self._threads)
            self._levels.append(level)
            stride = 1 + len(masses) // 5000
            condition = level.top / max(
                np.quantile(masses[::stride] * level.inverse[::stride], 0.2) / self.unit, 1e-300
            )
            # A mass matrix of high order is not easy by itself, and going down takes fewer passes over it.
            if len(masses) > COARSEST and condition <= EASY and not joined:
                level.aim(max(condition, 1.5), math.ceil(0.8 * math.sqrt(max(condition, 1.6))))
                break
            if len(masses) <= COARSEST or depth == len(hierarchy.transfers):
                self._coarsest = splu(sparse.csc_array((block.factor * stiffness + mass) / self.unit))
                break
            level.aim(SMOOTHED, DEGREE)
            transfer = hierarchy.transfers[depth]
            self._transfers.append(hierarchy.moves(depth, precision))
            stiffness = transfer.restriction @ (stiffness @ transfer.prolongation) if varies else transfer.stiffness
            masses = lumped = np.abs(transfer.restriction @ lumped)
            mass = diagonal_matrix(lumped)
        self.b = self._levels[0].b
        self.nbytes = sum(level.matrix[2].nbytes + 4 * level.b.nbytes for level in self._levels)

    def __call__(self, depth: int = 0) -> Floats:
        """Return the approximate solution, in an array that the next call overwrites."""
        level, threads = self._levels[depth], self._threads
        if depth == len(self._transfers) and self._coarsest is not None:
            level.x[:] = self._coarsest.solve(level.b.astype(float))
            return level.x
        threads.run(passes.jacobi, len(level.b), len(level.b), level.steps[0, 2], level.inverse, level.b, level.x)
        self._smooth(level, level.steps_from_zero[1:])
        if depth < len(self._transfers):
            (prolongation, restriction), (factor, stiffness, mass) = self._transfers[depth], level.matrix
            passes.mix(
                threads, level.other, (-factor, stiffness, level.x), (-1.0, mass, level.x), scale=1.0, of=level.b
            )
            passes.mix(threads, self._levels[depth + 1].b, (1.0, restriction, level.other))
            passes.mix(threads, level.x, (1.0, prolongation, self(depth + 1)), scale=1.0)
            self._smooth(level, level.steps)
        return level.x

    def _smooth(self, level: _Stage, steps: Floats) -> None:
        for weights in steps:
            vectors = level.inverse, weights, level.b, level.x, level.other
            self._threads.run(passes.relax, len(level.b), level.reads, *level.matrix, *vectors)
            level.x, level.other = level.other, level.x
