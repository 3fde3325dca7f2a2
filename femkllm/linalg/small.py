"""The iterative solver for problems not worth compiling: SciPy's GMRES, with exact solves for the cycles."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from femkllm._support.types import Floats
from femkllm.linalg import saddle as limits
from femkllm.linalg.layer import Layer
from femkllm.linalg.saddle import TOLERANCE, SaddlePoint, not_converged
from femkllm.linalg.superlu import SuperLU


class SmallFactor:
    iterations = 0

    def __init__(self, saddle: SaddlePoint) -> None:
        self._saddle, self._splitting, self._transposed = saddle, saddle.splitting(), saddle.B.T.tocsr()
        self._first, self._second = (splu(sparse.csc_array(block.matrix())) for block in self._splitting[:2])
        self._weights = np.concatenate([np.ones(saddle.H.shape[0]), self._splitting.weights])
        self.nbytes = 12 * (self._first.nnz + self._second.nnz)
        layer = self._splitting.layer
        self._layer = None if layer is None else Layer(layer, saddle, lambda _: SuperLU()).factor(saddle)

    def _precondition(self, residual: Floats) -> Floats:
        n, nodes, splitting = self._saddle.H.shape[0], self._saddle.second_nodes, self._splitting
        rest = self._layer.remainder(residual) if self._layer else residual
        y = self._second.solve(rest[n:] + splitting.spread * rest[nodes])
        d = self._first.solve(rest[:n] - self._transposed @ y)
        x = np.concatenate([d, -y - splitting.shift * d[nodes]])
        if self._layer:
            self._layer.complete(residual, 1.0, x)
        return self._weights * x

    def solve(self, rhs: Floats, guess: Floats | None, tolerance: float = TOLERANCE) -> Floats:
        matrix, weights = self._saddle.matrix, self._weights
        operator = LinearOperator(matrix.shape, lambda v: self._precondition(matrix @ (v / weights)), dtype=float)
        x, residual, self.iterations = np.zeros(len(rhs)), self._precondition(rhs), 0
        if not np.isfinite(full := np.linalg.norm(residual)):  # The caller checks that the solution is finite.
            return x + np.nan
        if guess is not None and np.linalg.norm(warm := self._precondition(rhs - matrix @ guess)) < full:
            x, residual = guess.copy(), warm
        while (size := np.linalg.norm(residual)) > tolerance * full:
            sizes: list[float] = []
            room = min(100, limits.MOST_ITERATIONS - self.iterations)
            if room <= 0:
                raise not_converged(self.iterations, float(size / full), tolerance)
            wanted = max(tolerance * full / size, 1e-7)
            step = gmres(
                operator,
                residual / size,
                rtol=wanted,
                restart=room,
                maxiter=1,
                callback=sizes.append,
                callback_type="pr_norm",
            )[0]
            x += size * step / weights
            self.iterations += len(sizes)
            residual = self._precondition(rhs - matrix @ x)
            if limits.is_rounding(float(np.linalg.norm(residual) / size), sizes[-1], float(size / full), tolerance):
                break
        return x


class Small:
    name = "iterative"
    cost = 6.0

    def factor(self, saddle: SaddlePoint) -> SmallFactor:
        return SmallFactor(saddle)
