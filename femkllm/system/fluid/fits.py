"""The functions that a flow is given, as polynomials of the velocity's order on each facet or cell.

Values at a few points would misjudge whatever jumps inside one: a jet would get the wrong flow rate. So each
polynomial is the nearest one in the mean square, by a fine rule, and thus has the function's own integral.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from femkllm._support import checks
from femkllm._support.errors import ArgumentError
from femkllm._support.types import Floats, Ints
from femkllm.mesh import topology
from femkllm.spaces import forms
from femkllm.spaces.mixed import Batch, MixedElements, outward_normals
from femkllm.spaces.sharp import PARTS, SHARP
from femkllm.spaces.simplices import inner_lattice, orbits, sizes
from femkllm.spaces.velocities import VelocityNodes


def vectors(name: str, given: Any, points: Floats, *time: float) -> Floats:
    """Return a vector, or the values of a user's function, at points of shape (n, d), in that shape."""
    dim = points.shape[1]
    try:
        values = given(points.T.copy(), *time) if callable(given) else given
    except (IndexError, TypeError) as error:
        arguments = "x and t" if time else "x"
        raise ArgumentError(name, f"failed: {error}. It must take {arguments}, where x has {dim} rows.") from error
    if not hasattr(values, "__len__") or len(values) != dim:
        raise ArgumentError(name, f"must have {dim} components, like x, but it is {values!r:.60}.")
    return np.column_stack([checks.field(name, component, points) for component in values])


def scalars(name: str, given: Any, points: Floats, t: float) -> Floats:
    """Return a number, or the values of a user's function, at points of shape (n, d), in the shape (n, 1)."""
    try:
        values = given(points.T.copy(), t) if callable(given) else given
    except (IndexError, TypeError) as error:
        raise ArgumentError(name, f"failed: {error}. It must take x and t.") from error
    return checks.field(name, values, points)[:, None]


class Fit:
    """`read` is `vectors` or `scalars`, and `given` is a constant or a function of x and t."""

    def __init__(
        self, name: str, given: Any, read: Callable[..., Floats], velocity: VelocityNodes, simplices: Ints
    ) -> None:
        self._name, self.given, self._read, self.nodes, self.simplices = name, given, read, velocity, simplices
        self._t, self._values = math.nan, np.zeros(0)

    @cached_property
    def _rule(self) -> tuple[Floats, Floats]:
        """The fine rule's points, and the matrix that takes the values there to those of the nearest polynomial."""
        places = self.nodes.places(self.simplices)
        if not callable(self.given):
            return places[:, :1], np.ones((places.shape[1], 1))
        basis = topology.lagrange(self._lattice, self.nodes.order)[0]
        return basis @ places, np.linalg.pinv(basis).astype(float)

    @cached_property
    def _lattice(self) -> Floats:
        corners = self.simplices.shape[1]
        return inner_lattice(corners, PARTS[corners - 1] * self.nodes.space.order)

    def sampled(self, points: Floats, t: float) -> Floats:
        return self._read(f"{self._name} at t = {t:g}" if callable(self.given) else self._name, self.given, points, t)

    def at(self, t: float) -> Floats:
        """Return the values at the velocity's nodes on each simplex, in the shape (simplices, nodes, components)."""
        # A function that ignores t may still read what a callback changes.
        if math.isnan(self._t) or (callable(self.given) and t != self._t):
            points, fit = self._rule
            values = self.sampled(points.reshape(-1, points.shape[2]), t)
            self._t, self._values = t, fit @ values.reshape(*points.shape[:2], -1)
        return self._values

    @cached_property
    def weights(self) -> Floats:
        """With these, a mean over the facets at each node keeps the integral: they are those of its basis function."""
        velocity, corners = self.nodes, self.nodes.space.mesh.points[self.simplices]
        shapes, fractions = forms.quadrature(corners.shape[1], velocity.order + 1)
        measures = sizes(corners)[:, None] * fractions * orbits(corners[..., 0] @ shapes.T, velocity.space.revolution)
        integrals = np.abs(measures @ topology.lagrange(shapes, velocity.order)[0])
        return integrals + 1e-9 * (integrals.max() or 1.0)  # Some are zero, like those of a quadratic's corners in 3D.


class InflowFit(Fit):
    """The part of a given u·n that is negative, and that times the φ of what enters, measured from the `middle`.

    The polynomial of a jet swings below zero beside it, and so cannot tell where fluid enters.
    """

    def __init__(self, name: str, velocity: Any, phi: Fit, middle: float) -> None:
        super().__init__(name, velocity, vectors, phi.nodes, phi.simplices)
        self._phi, self._middle = phi, middle

    @cached_property
    def _normals(self) -> Floats:
        return np.concatenate(outward_normals(self.nodes.space, self.simplices, self._lattice))

    def sampled(self, points: Floats, t: float) -> Floats:
        inflow = np.einsum("nd,nd->n", super().sampled(points, t), self._normals).clip(max=0)[:, None]
        if self._phi.given is None:
            return inflow
        return np.hstack([inflow, inflow * (self._phi.sampled(points, t) - self._middle)])


class BodyForce:
    """A function of x and t at the points of the cells' own rule. Only cells in which it jumps get the dearer fit."""

    def __init__(self, name: str, given: Any, elements: MixedElements) -> None:
        self._name, self._given, self._elements = name, given, elements
        self._t, self._values = math.nan, list[Floats]()

    def at(self, t: float) -> list[Floats]:
        """Return the values on each batch, of shape (d, points, cells)."""
        if t != self._t:
            self._t, self._values = math.nan, [self._sampled(batch, t) for batch in self._elements]
            lows, highs = np.array([[each.min(axis=(1, 2)), each.max(axis=(1, 2))] for each in self._values]).swapaxes(
                0, 1
            )
            span = (highs.max(axis=0) - lows.min(axis=0)).max() + 1e-6 * np.abs([lows, highs]).max()
            for batch, values in zip(self._elements, self._values, strict=True):
                self._fit(batch, values, span, t)
            self._t = t
        return self._values

    def _sampled(self, batch: Batch, t: float) -> Floats:
        points = self._elements.points(batch.rows)
        values = vectors(f"{self._name} at t = {t:g}", self._given, points.reshape(len(points), -1).T, t)
        return values.T.reshape(points.shape)

    def _fit(self, batch: Batch, values: Floats, span: float, t: float) -> None:
        """Move the values towards the fit, as far as they differ from those that the nodes would give."""
        nodes, cells, basis = self._elements.nodes, self._elements.simplices[batch.rows], batch.velocity.values
        places = nodes.places(cells).T
        with np.errstate(all="ignore"):  # A node may lie on a singularity, which the rule's points avoid.
            x = places.reshape(len(places), -1)
            nodal = np.array([np.broadcast_to(each, x.shape[1]) for each in self._given(x.copy(), t)], dtype=float)
            departures = np.abs(basis @ nodal.reshape(places.shape) - values).max(axis=(0, 1))
            shares = np.nan_to_num(np.clip(departures / (SHARP * span) - 1, 0, 1))
        if len(sharp := np.flatnonzero(shares)):
            fitted = basis @ Fit(self._name, self._given, vectors, nodes, cells[sharp]).at(t).T
            values[..., sharp] += shares[sharp] * (fitted - values[..., sharp])
