"""Anderson's acceleration of a fixed-point iteration x ← x + δ(x).

See H. F. Walker and P. Ni, SIAM J. Numer. Anal. 49 (2011) 1715–1735. For a linear problem it is GMRES.
"""

from collections.abc import Callable

import numpy as np

from femkllm._support.types import Floats

REGULARISATION = 1e-10  # of the Gram matrix, which is singular once two updates are parallel


class Anderson:
    """Every iterate is the first plus a mixture of the δ so far, so these are all that is stored.

    `total` adds sums up over processes.
    """

    def __init__(self, size: int, most_steps: int, total: Callable[[Floats], Floats]) -> None:
        self._total = total
        self._residuals = np.empty((most_steps, size))  # the weighted δ. Memory is taken only as rows are used.
        self._products, self._positions = np.zeros((most_steps, most_steps)), np.zeros((most_steps + 1, most_steps))

    def begin(self, weights: Floats) -> None:
        """Start an iteration. The `weights` make the entries of δ comparable."""
        self._weights, self._count = weights, 0

    def step(self, delta: Floats) -> tuple[Floats, float, float]:
        """Return the step from the point that the last step led to, where the plain one is `delta`.

        With it come the largest weighted entry of the two, and that of `delta` alone.
        """
        row = self._count
        self._count = count = row + 1
        residual = np.multiply(self._weights, delta, out=self._residuals[row])
        products = self._total(np.einsum("ai,i->a", self._residuals[:count], residual))
        self._products[row, :count] = self._products[:count, row] = products
        targets = self._positions[:count] + np.eye(count, len(self._products))  # each x + δ
        plain = _largest(residual)
        if not row or not (np.isfinite(products).all() and np.diagonal(self._products)[:count].all()):
            self._positions[count] = targets[row]
            return delta, plain, plain
        # The mixture of least residual, among those whose weights add up to one.
        scales = np.diagonal(self._products)[:count] ** -0.5
        gram = self._products[:count, :count] * np.outer(scales, scales) + REGULARISATION * np.eye(count)
        weights = scales * np.linalg.solve(gram, scales)
        self._positions[count] = weights @ targets / weights.sum()
        step = np.einsum("a,ai->i", (self._positions[count] - self._positions[row])[:count], self._residuals[:count])
        size = max(plain, _largest(step))
        return np.divide(step, self._weights, out=step), size, plain


def _largest(values: Floats) -> float:
    return float(np.maximum(values.max(), -values.min()))
