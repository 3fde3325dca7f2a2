"""The polynomial through a quantity's last values, in the divided differences of Krogh and of Shampine and Gordon."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from femkllm._support.types import Floats


@dataclass(frozen=True)
class Past:
    """`rows`[j] is the divided difference of order j + 1, times the lengths of the last j + 1 spans back from now.

    With equal steps these are the backward differences. `steps` are the last steps, the latest first.
    """

    steps: tuple[float, ...]
    rows: Floats

    def weights(self, ahead: float, order: int) -> Floats:
        """Return the weights of the first `order` rows in the change from now to the time `ahead`."""
        spans = np.cumsum([0.0, *self.steps[:order]])
        return np.cumprod((ahead + spans[:-1]) / spans[1:])

    def slope_weights(self, ahead: float, order: int) -> Floats:
        """Return the derivatives of those weights by the time."""
        spans, weight, slopes = np.cumsum([0.0, *self.steps[:order]]), 1.0, [0.0]
        for near, far in pairwise(spans):
            slopes.append((slopes[-1] * (ahead + near) + weight) / far)
            weight *= (ahead + near) / far
        return np.array(slopes[1:])

    def combined(self, weights: Floats, columns: slice = slice(None)) -> Floats:
        return np.einsum("a,ai->i", weights, self.rows[: len(weights), columns])

    def extended(self, dt: float, change: Floats, depth: int) -> "Past":
        """Return the past after a step of `dt` with that `change`, with `depth` rows at most."""
        count = min(depth, len(self.rows) + 1)
        rows = np.empty((count, len(change)))
        rows[0] = change
        for j, weight in enumerate(self.weights(dt, count - 1)):
            np.multiply(self.rows[j], -weight, out=rows[j + 1])
            rows[j + 1] += rows[j]
        return Past((dt, *self.steps)[:count], rows)


def bdf_sums(steps: Sequence[float]) -> Floats:
    """Return 1/τ of the formulas of order 1, 2, … for these steps, the new one first."""
    return np.cumsum(1 / np.cumsum(steps))
