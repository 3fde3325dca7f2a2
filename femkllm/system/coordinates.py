"""The coordinate y in which φ is predicted, iterated and shifted: φ itself, or its logit.

A logarithmic potential keeps φ inside an interval. Next to an end φ changes by orders of magnitude within a step,
while its logit stays smooth, and no value of the logit leads outside.
"""

import numpy as np

from femkllm._support.errors import InputError
from femkllm._support.types import Bools, Floats
from femkllm.parallel.partition import Partition
from femkllm.system.parts import Part

NEAREST = 1e-13  # of the potential's span: φ stops that far from an end, where its logit still has three digits
FAR = 1e30  # times the potential's span: where an open side is closed
LEAP = 0.3  # by which a predicted logit may outrun the predicted φ, on its way from an end
TINY_STEP = 1e-8  # of a logit, whose square is below rounding


def coordinates_of(parts: list[Part], partition: Partition) -> "Coordinates":
    return Logit(parts, partition) if any(part.density.potential.barrier for part in parts) else Coordinates()


class Coordinates:
    """y = φ."""

    name = "phi"  # of its row in a multistep scheme's past

    def slope(self, phi: Floats) -> Floats | float:
        """Return dφ/dy."""
        return 1.0

    def moved(self, phi: Floats, dy: Floats) -> Floats:
        """Return the φ whose coordinate is larger by `dy`."""
        return phi + dy

    def nonlinear_reach(self, dy: Floats) -> float:
        """Return the largest entry of `dy` at the nodes where φ is not linear in y."""
        return 0.0

    def changes(self, old: Floats, new: Floats) -> dict[str, Floats]:
        """Return the change of y by its name, unless it is that of φ."""
        return {}

    def predicted(self, phi: Floats, change: Floats, dy: Floats) -> Floats:
        """Return φ after a step, from the extrapolated changes of φ and of y."""
        return phi + change

    def interpolated(self, old: Floats, new: Floats, plain: Floats, dy: Floats) -> Floats:
        """Return φ inside a step, where its own polynomial gives `plain`, and that of y gives `dy` from `new`."""
        return plain

    def is_held(self, phi: Floats) -> bool:
        """Tell whether a value is about as near to a true barrier as it may come, on any process."""
        return False


class Logit(Coordinates):
    """y = ln((φ − low)/(high − φ)) where a node has a barrier, and φ itself where it has none.

    Within a regularised barrier's margin, y goes on linearly.
    """

    name = "logit"

    def __init__(self, parts: list[Part], partition: Partition) -> None:
        self._partition, size = partition, len(partition.phi.indices)
        barriers = [(part, barrier) for part in parts if (barrier := part.density.potential.barrier)]
        low, high, margin, least = np.full((4, size), [[-np.inf], [np.inf], [np.inf], [0.0]])
        # A true barrier overrules a regularised one.
        for part, barrier in sorted(barriers, key=lambda pair: pair[1].margin):
            chosen = part.support(partition) & (margin >= barrier.margin)
            first, last = part.density.potential.span
            low[chosen] = np.maximum(low[chosen], max(barrier.low, first - FAR * (last - first)))
            high[chosen] = np.minimum(high[chosen], min(barrier.high, last + FAR * (last - first)))
            margin[chosen] = barrier.margin
            least[chosen] = barrier.margin or NEAREST * (last - first)
        if partition.world.largest(bool((low >= high).any())):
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

    def is_held(self, phi: Floats) -> bool:
        u = phi[self.nodes]
        near = (u - self.low < 2 * (self._first - self.low)) | (self.high - u < 2 * (self.high - self._last))
        return bool(self._partition.world.largest(bool((near & self.strict).any())))

    def slope(self, phi: Floats) -> Floats:
        slopes = np.ones(len(phi))
        slopes[self.nodes] = self._slope(self._inside(phi[self.nodes]))
        return slopes

    def coordinate(self, phi: Floats) -> Floats:
        y, u = phi.copy(), phi[self.nodes]
        inside = self._inside(u)
        y[self.nodes] = self._logit(inside) + (u - inside) / self._slope(inside)
        return y

    def moved(self, phi: Floats, dy: Floats) -> Floats:
        moved, u, step = phi + dy, phi[self.nodes], dy[self.nodes]
        inside = self._inside(u)
        slope = self._slope(inside)
        y = self._logit(inside) + (u - inside) / slope + step
        clipped = np.minimum(np.maximum(y, self._y_first), self._y_last)
        gap = self._width / (1 + np.exp(np.abs(clipped)))
        new = self._inside(np.where(clipped < 0, self.low + gap, self.high - gap))
        if not self.strict.all():
            new += np.where(self.strict, 0.0, (y - clipped) * self._slope(new))
        # The way through the logit would lose the digits of a tiny step.
        moved[self.nodes] = np.where((np.abs(step) < TINY_STEP) & (y == clipped), u + step * slope, new)
        return moved

    def nonlinear_reach(self, dy: Floats) -> float:
        return self._partition.largest(np.abs(dy[self.nodes]).max(initial=0.0))[0]

    def changes(self, old: Floats, new: Floats) -> dict[str, Floats]:
        return {self.name: self.coordinate(new) - self.coordinate(old)}

    def interpolated(self, old: Floats, new: Floats, plain: Floats, dy: Floats) -> Floats:
        # The logit keeps φ inside, but it jumps when a node leaves an end, and its polynomial then swings.
        known = np.array([old, new, plain])
        return np.clip(self.moved(new, dy), known.min(axis=0), known.max(axis=0))

    def predicted(self, phi: Floats, change: Floats, dy: Floats) -> Floats:
        most = np.where(dy * self.coordinate(phi) < 0, LEAP + np.log1p(np.abs(change) / self.slope(phi)), np.inf)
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
