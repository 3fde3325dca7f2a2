"""The interval that a logarithmic potential keeps φ in, and the logit, in which such a φ is smooth."""

import numpy as np

from femkllm._support.errors import InputError
from femkllm._support.types import Bools, Floats
from femkllm.system.system import System

NEAREST = 1e-13  # of the potential's span: φ stops that far from an end, where its logit still has three digits
FAR = 1e30  # times the potential's span: where an open side is closed


class Bounds:
    """The coordinate y of φ: ln((φ − low)/(high − φ)) where a node has a barrier, and φ itself where it has none.

    Within a regularised barrier's margin, y goes on linearly.
    """

    def __init__(self, system: System) -> None:
        barriers = [(part, barrier) for part in system.parts if (barrier := part.density.potential.barrier)]
        self.active = bool(barriers)
        if not barriers:
            return
        low, high, margin, least = np.full((4, system.size), [[-np.inf], [np.inf], [np.inf], [0.0]])
        # A true barrier overrules a regularised one.
        for part, barrier in sorted(barriers, key=lambda pair: pair[1].margin):
            chosen = system.nodes_of(part) & (margin >= barrier.margin)
            first, last = part.density.potential.span
            low[chosen] = np.maximum(low[chosen], max(barrier.low, first - FAR * (last - first)))
            high[chosen] = np.minimum(high[chosen], min(barrier.high, last + FAR * (last - first)))
            margin[chosen] = barrier.margin
            least[chosen] = barrier.margin or NEAREST * (last - first)
        if system.world.largest(bool((low >= high).any())):
            raise InputError("The domains of the potentials have no value in common. Give them domains that overlap.")
        bounded = np.isfinite(margin)
        self.nodes = slice(None) if bounded.all() else np.flatnonzero(bounded)
        self.low, self.high, margin = low[self.nodes], high[self.nodes], margin[self.nodes]
        self.strict = margin == 0
        self._width = self.high - self.low
        # The values nearest to the ends that are still mapped by the logit.
        least = least[self.nodes]
        self._first = np.maximum(self.low + least, np.nextafter(self.low, np.inf))
        self._last = np.minimum(self.high - least, np.nextafter(self.high, -np.inf))
        self._y_first, self._y_last = self._logit(self._first), self._logit(self._last)

    def _logit(self, u: Floats) -> Floats:
        return np.log((u - self.low) / (self.high - u))

    def _slope(self, u: Floats) -> Floats:
        return (u - self.low) * ((self.high - u) / self._width)

    def _inside(self, u: Floats) -> Floats:
        return np.minimum(np.maximum(u, self._first), self._last)

    def slope(self, phi: Floats) -> Floats:
        """Return dφ/dy."""
        slopes = np.ones(len(phi))
        slopes[self.nodes] = self._slope(self._inside(phi[self.nodes]))
        return slopes

    def coordinate(self, phi: Floats) -> Floats:
        y, u = phi.copy(), phi[self.nodes]
        inside = self._inside(u)
        y[self.nodes] = self._logit(inside) + (u - inside) / self._slope(inside)
        return y

    def moved(self, phi: Floats, dy: Floats) -> Floats:
        """Return the φ whose coordinate is larger by `dy`."""
        moved = phi + dy
        if not self.active:
            return moved
        u, step = phi[self.nodes], dy[self.nodes]
        inside = self._inside(u)
        slope = self._slope(inside)
        y = self._logit(inside) + (u - inside) / slope + step
        clipped = np.minimum(np.maximum(y, self._y_first), self._y_last)
        gap = self._width / (1 + np.exp(np.abs(clipped)))
        new = self._inside(np.where(clipped < 0, self.low + gap, self.high - gap))
        if not self.strict.all():
            new += np.where(self.strict, 0.0, (y - clipped) * self._slope(new))
        # The way through the logit would lose the digits of a tiny step.
        moved[self.nodes] = np.where((np.abs(step) < 1e-8) & (y == clipped), u + step * slope, new)
        return moved

    def predicted(self, phi: Floats, change: Floats, dy: Floats) -> Floats:
        """Return φ after extrapolating its logit by `dy`. Away from an end, it must not far outrun `change`."""
        if not self.active:
            return phi + change
        most = np.where(dy * self.coordinate(phi) < 0, 0.3 + np.log1p(np.abs(change) / self.slope(phi)), np.inf)
        return self.moved(phi, np.where(self.logarithmic(phi), np.clip(dy, -most, most), dy))

    def logarithmic(self, phi: Floats) -> Bools:
        """Tell where φ is on the logit's own stretch."""
        found, u = np.zeros(len(phi), dtype=bool), phi[self.nodes]
        found[self.nodes] = (self._first <= u) & (u <= self._last)
        return found

    def held(self, phi: Floats, force: Floats) -> Bools:
        """Tell where φ is as near to an end as it can be, and the force pushes it further."""
        found, u, push = np.zeros(len(phi), dtype=bool), phi[self.nodes], force[self.nodes]
        found[self.nodes] = self.strict & (((u <= self._first) & (push < 0)) | ((u >= self._last) & (push > 0)))
        return found

    def feasible(self, y: Floats, dy: Floats) -> Floats:
        """Return as much of a step as leaves the coordinate `y` within its range."""
        step, start = dy[self.nodes], y[self.nodes]
        dy = dy.copy()
        dy[self.nodes] = np.where(self.strict, np.clip(step, self._y_first - start, self._y_last - start), step)
        return dy
