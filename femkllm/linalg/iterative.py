"""GMRES on a splitting with two multigrid cycles, for problems whose factor is too large or too slow to make.

The preconditioner is on the left, so the residual that is minimised is about the error. The cycles and the
Krylov vectors are in single precision where the matrix allows it; restarts from the true residual make up for that.
"""

import math
from functools import partial

import numpy as np

from femkllm._support.jit import announcing_compilation
from femkllm._support.types import Floats
from femkllm.linalg import saddle as limits
from femkllm.linalg import stream
from femkllm.linalg.direct import Direct
from femkllm.linalg.layer import Layer
from femkllm.linalg.multigrid import Cycle, Hierarchy
from femkllm.linalg.saddle import TOLERANCE, SaddlePoint, Splitting, is_rounding, not_converged
from femkllm.linalg.slices import Slicer, Slices
from femkllm.linalg.tickets import CHUNK, shared_threads

RESTART = 40
STALE_COST = 4.0  # in solves, of a set-up that has to multiply or to factor matrices
SINGLE_CONDITION = 1e5  # of the second block, up to which single precision does
GAIN = {np.float32: 2e-4, np.float64: 1e-7}  # the reduction that is to be trusted before a restart


class Iterative:
    """Holds what the matrices of a run share: B, the hierarchies, the threads and the Krylov vectors."""

    name = "iterative"

    def __init__(self, saddle: SaddlePoint) -> None:
        self.cost = 0.0 if saddle.widest_L is None else STALE_COST
        self.threads = shared_threads()
        self.slice_curvature, self._slice_L = Slicer(self.threads), Slicer(self.threads)
        with announcing_compilation():
            matrices = saddle.stiffness, saddle.B, saddle.B.T.tocsr(), saddle.L
            self.stiffness, self.B, self.transposed, self._sliced_L = (Slicer(self.threads)(each) for each in matrices)
        self._L, self._size = saddle.L, len(saddle.nodes)
        self.nodes = saddle.second_nodes.astype(np.uint32)
        self.hierarchies: list[Hierarchy] = []
        self.layer: Layer | None = None
        self._basis = np.empty((0, 0))

    def factor(self, saddle: SaddlePoint) -> "IterativeFactor":
        splitting = saddle.splitting()
        self.hierarchies = self.hierarchies or [
            Hierarchy(block.typical, block.smooth, self.threads) for block in splitting[:2]
        ]
        if splitting.layer is not None and self.layer is None:
            self.layer, self.cost = Layer(splitting.layer, saddle, partial(Direct, threads=1)), STALE_COST
        if saddle.L is not self._L:
            self._L, self._sliced_L = saddle.L, self._slice_L(saddle.L)
        return IterativeFactor(self, saddle, splitting, self._sliced_L)

    def basis(self, precision: type) -> Floats:
        if self._basis.dtype != precision or not self._basis.size:  # Memory is taken only as rows are used.
            self._basis = np.empty((RESTART + 1, self._size), precision)
        return self._basis


class IterativeFactor:
    iterations = 0

    def __init__(self, shared: Iterative, saddle: SaddlePoint, splitting: Splitting, L: Slices) -> None:
        self._shared, self._size = shared, saddle.B.shape[1]
        self._curvature, self._tau, self._L = shared.slice_curvature(saddle.curvature), saddle.tau, L
        self._shift, self._spread = splitting.shift, splitting.spread
        second, weights = splitting.second, splitting.weights
        condition = second.factor * shared.hierarchies[1].size * len(weights) / second.mass.sum()
        single = condition < SINGLE_CONDITION and 1e-12 < weights.min() <= weights.max() < 1e12
        self._precision = np.float32 if single else np.float64
        self._first, self._second = (
            Cycle(block, hierarchy, self._precision)
            for block, hierarchy in zip(splitting[:2], shared.hierarchies, strict=True)
        )
        self._squares = np.concatenate([np.ones(self._size), weights**2]).astype(self._precision)
        self.nbytes = self._curvature.nbytes + self._first.nbytes + self._second.nbytes
        self._layer = shared.layer.factor(saddle) if shared.layer else None
        self.nbytes += self._layer.nbytes if self._layer else 0

    def solve(self, rhs: Floats, guess: Floats | None, tolerance: float = TOLERANCE) -> Floats:
        """Iterate until the preconditioned residual is `tolerance` times that of zero."""
        with announcing_compilation():
            return self._solve(rhs, guess, tolerance)

    def _solve(self, rhs: Floats, guess: Floats | None, tolerance: float) -> Floats:
        basis, work = self._shared.basis(self._precision), np.empty(len(rhs))
        x, self.iterations = np.zeros(len(rhs)), 0
        size = full = self._start(basis, rhs)
        if not math.isfinite(full):  # The caller checks that the solution is finite.
            return x + math.nan
        if guess is not None:
            x = guess.copy()
            if not (size := self._start(basis, rhs - self._product(x, work))) < full:
                x[:], size = 0, self._start(basis, rhs)
        while size > tolerance * full:
            if self.iterations >= limits.MOST_ITERATIONS:
                raise not_converged(self.iterations, size / full, tolerance)
            wanted, trusted = tolerance * full / size, GAIN[self._precision]
            shares, reached = self._arnoldi(basis, max(wanted, trusted), work)
            self._shared.threads.run(stream.combine, len(x), len(x) * len(shares), basis, size * shares, 1.0, x)
            if trusted / 2 <= wanted and reached <= wanted:
                break
            size, before = self._start(basis, rhs - self._product(x, work)), size
            if is_rounding(size / before, reached, size / full, tolerance):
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
        """Return the best mixture of the Krylov vectors, and the share of the residual that it leaves."""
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
                shares = (-keep * np.array(products)).astype(self._precision)
                self._shared.threads.run(
                    stream.combine, len(work), len(work) * k, basis, shares, self._precision(keep), basis[k]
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
        self._shared.threads.run(stream.project, size, size * count, basis, count, self._squares, sums)
        return sums.sum(axis=0).tolist()

    def _product(self, x: Floats, out: Floats) -> Floats:
        shared, n = self._shared, self._size
        threads, d, w = shared.threads, x[:n], x[n:]
        stream.mix(
            threads, out[:n], (1.0, shared.stiffness, d), (1.0, self._curvature, d), (-1.0, shared.transposed, w)
        )
        stream.mix(threads, out[n:], (-1.0, shared.B, d), (-self._tau, self._L, w))
        return out

    def _precondition(self, residual: Floats, out: Floats, factor: float) -> None:
        """Apply the preconditioner to `factor` × `residual`."""
        self._split(self._layer.remainder(residual) if self._layer else residual, out, factor)
        if self._layer:
            self._layer.complete(residual, factor, out)

    def _split(self, residual: Floats, out: Floats, factor: float) -> None:
        shared, n, first, second = self._shared, self._size, self._first, self._second
        threads, size, r1, r2 = shared.threads, len(shared.nodes), residual[:n], residual[n:]
        threads.run(stream.add_at_nodes, size, size, factor / second.unit, r2, self._spread, shared.nodes, r1, second.b)
        y = second()
        stream.mix(threads, first.b, (-1 / first.unit, shared.transposed, y), share=factor / first.unit, of=r1)
        out[:n] = d = first()
        threads.run(stream.add_at_nodes, size, size, -1.0, y, self._shift, shared.nodes, d, out[n:])
