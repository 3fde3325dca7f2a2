"""GMRES on a splitting with two multigrid cycles, for problems whose factor is too large or too slow to make.

The preconditioner is on the left, so the residual that is minimised is about the error. The cycles and the
Krylov vectors are in single precision where the matrix allows it; restarts from the true residual make up for that.
See Y. Saad and M. H. Schultz, SIAM J. Sci. Stat. Comput. 7 (1986) 856–869.
"""

import math
from functools import cached_property

import numpy as np

from femkllm._support.jit import announcing_compilation
from femkllm._support.types import Floats
from femkllm.linalg import saddle as limits
from femkllm.linalg.iterative import passes
from femkllm.linalg.iterative.layer import Layer
from femkllm.linalg.iterative.multigrid import Cycle, Hierarchy
from femkllm.linalg.iterative.split import SplitPreconditioner
from femkllm.linalg.saddle import TOLERANCE, SaddlePoint, Splitting, not_converged, residual_aim
from femkllm.linalg.slices import Slicer, Slices
from femkllm.linalg.threads.chunks import CHUNK, Threads

RESTART = 40
STALE_COST = 4.0  # in solves, of a set-up that has to multiply or to factor matrices, or to assemble a high order's
SINGLE_CONDITION = 1e5  # of the second block, up to which single precision does
# Between the worths of two second unknowns, as of a wall and the bulk in SI units. A squared length in single precision
# can have the fourth power of it.
SINGLE_SPREAD = 1e7
# A restart that should have gained the second but leaves the first has met rounding, if its residual is the third.
STAGNANT, PROMISING, ROUNDING = 0.5, 0.3, 1e-8
GAIN = {np.float32: 2e-4, np.float64: 1e-7}  # the reduction that is to be trusted before a restart


class Iterative:
    """Holds what the matrices of a run share: B, the hierarchies, the threads and the Krylov vectors."""

    name = "iterative"

    def __init__(self, saddle: SaddlePoint) -> None:
        self.cost = 0.0 if saddle.widest_L is None else STALE_COST
        self.threads = Threads()
        self.slice_curvature, self._slice_L = Slicer(self.threads), Slicer(self.threads)
        with announcing_compilation():
            matrices = saddle.B, saddle.B.T.tocsr(), saddle.L
            self.B, self.transposed, self._sliced_L = (Slicer(self.threads)(each) for each in matrices)
        self._stiffness, self._L, self._size = saddle.stiffness, saddle.L, len(saddle.nodes)
        self.nodes = saddle.second_nodes.astype(np.uint32)
        self.hierarchies: list[Hierarchy] = []
        self.layer: Layer | None = None
        self._basis = np.empty((0, 0))

    @cached_property
    def stiffness(self) -> Slices:
        return Slicer(self.threads)(self._stiffness)

    def factor(self, saddle: SaddlePoint) -> "IterativeFactor":
        splitting = saddle.splitting()
        self.hierarchies = self.hierarchies or [
            Hierarchy(block.typical, block.smooth, self.threads, block.linear) for block in splitting[:2]
        ]
        if splitting.first.linear is not None:
            self.cost = STALE_COST
        if splitting.layer is not None and self.layer is None:
            self.layer, self.cost = Layer.serial(saddle, splitting.layer), STALE_COST
        if saddle.L is not self._L:
            self._L, self._sliced_L = saddle.L, self._slice_L(saddle.L)
        return IterativeFactor(self, saddle, splitting, self._sliced_L)

    def add_at_nodes(self, factor: float, b: Floats, weights: Floats, x: Floats, out: Floats) -> None:
        self.threads.run(passes.add_at_nodes, len(out), len(out), factor, b, weights, self.nodes, x, out)

    def add_transposed(self, scale: float, b: Floats, factor: float, y: Floats, out: Floats) -> None:
        passes.mix(self.threads, out, (factor, self.transposed, y), scale=scale, of=b)

    def basis(self, precision: type) -> Floats:
        if self._basis.dtype != precision or not self._basis.size:  # Memory is taken only as rows are used.
            self._basis = np.empty((RESTART + 1, self._size), precision)
        return self._basis


class IterativeFactor:
    iterations = 0

    def __init__(self, shared: Iterative, saddle: SaddlePoint, splitting: Splitting, L: Slices) -> None:
        self._shared, self._size = shared, saddle.B.shape[1]
        # Above order 1 the curvature is as full as the stiffness, and their sum is half as much to read.
        joined = splitting.first.linear is not None
        varying = shared.slice_curvature(saddle.H if joined else saddle.curvature)
        self._H, self._tau, self._L = [varying] if joined else [shared.stiffness, varying], saddle.tau, L
        second, weights = splitting.second, splitting.spread
        condition = second.factor * shared.hierarchies[1].size * len(weights) / second.mass.sum()
        single = condition < SINGLE_CONDITION and 1e-12 < weights.min() <= weights.max() < 1e12
        single = single and weights.max() < SINGLE_SPREAD * weights.min()
        self._precision = np.float32 if single else np.float64
        self._first, self._second = (
            Cycle(block, hierarchy, self._precision)
            for block, hierarchy in zip(splitting[:2], shared.hierarchies, strict=True)
        )
        self._squares = np.concatenate([np.ones(self._size), weights**2]).astype(self._precision)
        self.nbytes = varying.nbytes + self._first.nbytes + self._second.nbytes
        layer = shared.layer.factor(saddle) if shared.layer else None
        self.nbytes += layer.nbytes if layer else 0
        self._precondition = SplitPreconditioner(self._first, self._second, shared, *splitting[2:4], layer).apply

    def solve(self, rhs: Floats, guess: Floats | None, tolerance: float = TOLERANCE) -> Floats:
        """Iterate until the preconditioned residual is `tolerance` times that of zero, and well below the guess's."""
        with announcing_compilation():
            return self._solve(rhs, guess, tolerance)

    def _solve(self, rhs: Floats, guess: Floats | None, tolerance: float) -> Floats:
        basis, work = self._shared.basis(self._precision), np.empty(len(rhs))
        x, self.iterations = np.zeros(len(rhs)), 0
        size = full = self._start(basis, rhs)
        if not math.isfinite(full):  # The caller checks that the solution is finite.
            return x + math.nan
        aim = tolerance * full
        if guess is not None:
            x = guess.copy()
            if not (size := self._start(basis, rhs - self._product(x, work))) < full:
                x[:], size = 0, self._start(basis, rhs)
            aim = residual_aim(tolerance, full, size)
        while size > aim:
            if self.iterations >= limits.MOST_ITERATIONS:
                raise not_converged(self.iterations, size / full, tolerance)
            wanted, trusted = aim / size, GAIN[self._precision]
            mixture, reached = self._arnoldi(basis, max(wanted, trusted), work)
            self._shared.threads.run(passes.combine, len(x), len(x) * len(mixture), basis, size * mixture, 1.0, x)
            if trusted / 2 <= wanted and reached <= wanted:
                break
            size, before = self._start(basis, rhs - self._product(x, work)), size
            if size > STAGNANT * before and reached < PROMISING and size < ROUNDING * full:
                break
        if not math.isfinite(size):
            raise not_converged(self.iterations, size, tolerance)
        return x

    def _start(self, basis: Floats, residual: Floats) -> float:
        """Put the preconditioned residual in the first vector, with length one, and return its true length."""
        n = self._size
        most = [max(part.max(), -part.min()) for part in (residual[:n], residual[n:])]
        unit = most[0] / self._first.unit + most[1] / self._second.unit * math.sqrt(self._squares[n])
        if not 0 < unit < math.inf:
            return float(unit)
        self._precondition(residual, basis[0], 1 / unit)
        size = math.sqrt(self._products(basis, 1)[0])
        basis[0] /= size
        return size * unit

    def _arnoldi(self, basis: Floats, wanted: float, work: Floats) -> tuple[Floats, float]:
        """Return the best mixture of the Krylov vectors, and the fraction of the residual that it leaves."""
        hessenberg, target = np.zeros((RESTART + 1, RESTART)), np.eye(RESTART + 1)[0]
        for k in range(1, min(RESTART, limits.MOST_ITERATIONS - self.iterations) + 1):
            self.iterations += 1
            self._precondition(self._product(basis[k - 1], work), basis[k], 1.0)
            column = hessenberg[:, k - 1]
            for again in (False, True):  # Once is enough, unless most of the vector cancels.
                *products, square = self._products(basis, k + 1)
                rest = square - float(np.sum(np.square(products)))
                column[:k] += products
                column[k] = math.sqrt(max(rest, 0.0))
                done = rest > 0.5 * square
                keep = 1 / column[k] if done or (again and column[k]) else 1.0
                mixture = (-keep * np.array(products)).astype(self._precision)
                self._shared.threads.run(
                    passes.combine, len(work), len(work) * k, basis, mixture, self._precision(keep), basis[k]
                )
                if done:
                    break
            if not np.isfinite(column).all():
                raise not_converged(self.iterations, math.nan, wanted)
            mixture = np.linalg.lstsq(hessenberg[: k + 1, :k], target[: k + 1])[0]
            left = float(np.linalg.norm(hessenberg[: k + 1, :k] @ mixture - target[: k + 1]))
            if left <= wanted:
                break
        return mixture, left

    def _products(self, basis: Floats, count: int) -> list[float]:
        size = basis.shape[1]
        sums = np.empty((-(-size // CHUNK), count))
        self._shared.threads.run(passes.project, size, size * count, basis, count, self._squares, sums)
        return sums.sum(axis=0).tolist()

    def _product(self, x: Floats, out: Floats) -> Floats:
        shared, n = self._shared, self._size
        threads, d, w = shared.threads, x[:n], x[n:]
        passes.mix(threads, out[:n], *((1.0, part, d) for part in self._H), (-1.0, shared.transposed, w))
        passes.mix(threads, out[n:], (-1.0, shared.B, d), (-self._tau, self._L, w))
        return out
