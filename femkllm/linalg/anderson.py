"""Anderson's acceleration of a fixed-point iteration x ← x + δ(x)."""

from collections.abc import Callable

import numpy as np

from femkllm._support.types import Floats

DEPTH = 5


class Anderson:
    """`weights` make the entries of δ comparable, and `total` adds sums up over processes."""

    def __init__(self, weights: Floats, total: Callable[[Floats], Floats]) -> None:
        self._weights, self._total = weights, total
        self._last: tuple[Floats, Floats, Floats] | None = None
        self._responses: list[Floats] = []  # orthonormal differences of the weighted δ
        self._moves: list[Floats] = []  # the matching differences of x + δ

    def step(self, delta: Floats) -> Floats:
        """Return the step to take from the point that the last step led to, where the plain one is `delta`."""
        residual, step = self._weights * delta, delta
        if self._last is not None:
            old_residual, old_delta, old_step = self._last
            self._remember(residual - old_residual, old_step + delta - old_delta)
            step = delta.copy()
            for move, share in zip(self._moves, self._products(residual, self._responses), strict=True):
                step -= share * move
        self._last = residual, delta, step
        return step

    def _remember(self, response: Floats, move: Floats) -> None:
        del self._responses[: 1 - DEPTH], self._moves[: 1 - DEPTH]
        *shares, before = self._products(response, [*self._responses, response])
        for old_response, old_move, share in zip(self._responses, self._moves, shares, strict=True):
            response -= share * old_response
            move -= share * old_move
        size = before - sum(share**2 for share in shares)
        if size > 1e-8 * before:
            self._responses.append(response * size**-0.5)
            self._moves.append(move * size**-0.5)

    def _products(self, vector: Floats, others: list[Floats]) -> list[float]:
        return self._total(np.array([np.einsum("i,i", vector, other) for other in others])).tolist()
