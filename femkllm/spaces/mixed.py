"""Integrals that have both a velocity and a scalar field in them, over cells or over facets.

The simplices are the last axis of every array, so that each operation is one long loop. A function's values have the
shape (points, simplices), a vector's (d, points, simplices), and a gradient has the direction just before the points.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from femkllm._support.types import Floats, Ints
from femkllm.mesh import topology
from femkllm.spaces import forms
from femkllm.spaces.base import Space
from femkllm.spaces.cell_kernels import scatter
from femkllm.spaces.curved_location import opposite_corners
from femkllm.spaces.simplices import orbits, shape_gradients, sizes
from femkllm.spaces.velocities import VelocityNodes

BATCH = 8000  # points of a rule that are worked on at once, so that their arrays stay in the cache
PADDING = 4  # The simplices are filled up to a multiple of this, so that a kernel can read whole vectors.


class Basis(NamedTuple):
    """One family of functions on some simplices."""

    dofs: Ints  # of shape (functions, simplices)
    values: Floats  # (points, functions)
    slopes: Floats  # (edges from the first corner, points, functions)
    duals: Floats  # the gradients of the coordinates along those edges: (edges, d, points or 1, simplices)

    def sample(self, u: Floats) -> Floats:
        """Return the values of the function with the nodal values `u`, whose last axis is the dofs."""
        return self.values @ u.take(self.dofs, axis=-1)

    def gradient(self, u: Floats) -> Floats:
        along = self.slopes @ u.take(self.dofs, axis=-1)[..., None, :, :]
        return np.einsum("...kqn,kjqn->...jqn", along, self.duals)

    def gradients(self) -> Floats:
        """Return those of the basis itself, of shape (simplices, points, functions, d)."""
        return self.slopes.transpose(1, 2, 0) @ np.ascontiguousarray(self.duals.transpose(3, 2, 0, 1))

    def add(self, out: Floats, values: Floats | None = None, fluxes: Floats | None = None) -> None:
        """Add Σ (values N + fluxes·∇N) over the points to the entry of each basis function N."""
        shares: Floats | float = 0.0 if values is None else self.values.T @ values
        if fluxes is not None:
            along = np.einsum("...jqn,kjqn->...kqn", fluxes, self.duals)
            table = self.slopes.reshape(-1, self.slopes.shape[2]).T
            shares = shares + table @ along.reshape(*along.shape[:-3], -1, along.shape[-1])
        for row, share in zip(np.atleast_2d(out), np.reshape(shares, (-1, *self.dofs.shape)), strict=True):
            scatter(self.dofs, share, row)


class Batch(NamedTuple):
    rows: slice  # of the simplices
    velocity: Basis
    scalar: Basis
    weights: Floats
    radii: Floats | None  # under a revolution


class MixedElements:
    """The dofs are counted within `velocity_dofs` and `scalar_dofs`, which are sorted."""

    def __init__(self, nodes: VelocityNodes, simplices: Ints, velocity_dofs: Ints, scalar_dofs: Ints) -> None:
        self.nodes, space = nodes, nodes.space
        self.simplices, self.dim, self._orders = simplices, space.mesh.dim, (nodes.order, space.order)
        self.sizes = len(velocity_dofs), len(scalar_dofs)
        self.velocity_dofs = np.searchsorted(velocity_dofs, nodes.dofs(simplices)).astype(np.int32)
        self.scalar_dofs = np.searchsorted(scalar_dofs, space.dof_of_node[space.nodes_of(simplices)]).astype(np.int32)
        self._shapes, self._fractions = forms.quadrature(simplices.shape[1], 2 * nodes.order)
        tables = (topology.lagrange(self._shapes, order) for order in self._orders)
        self._tables = [(values, slopes.transpose(2, 0, 1).copy()) for values, slopes in tables]
        count, step = len(simplices), max(BATCH // len(self._shapes), 1)
        curved, padded = space.are_curved(space.nodes_of(simplices)).any(), count + -count % PADDING
        self.weights = np.zeros((len(self._shapes), padded))
        self.duals = np.zeros((simplices.shape[1] - 1, self.dim, len(self._shapes) if curved else 1, padded))
        self.radii = np.ones_like(self.weights) if space.revolution else None
        self._batches = [self._batch(slice(start, min(start + step, count))) for start in range(0, count, step)]

    def __iter__(self) -> Iterator[Batch]:
        return iter(self._batches)

    def _batch(self, rows: slice) -> Batch:
        flat = _tangents(self.nodes.space, self.simplices[rows], self._shapes)
        joined, weights, duals = flat.reshape(-1, *flat.shape[2:]), self.weights[:, rows], self.duals[..., rows]
        duals[:] = shape_gradients(joined).reshape(flat.shape)[:, :, 1:].transpose(2, 3, 1, 0)
        weights[:] = (self._fractions * sizes(joined).reshape(flat.shape[:2])).T
        if (radii := None if self.radii is None else self.radii[:, rows]) is not None:
            radii[:] = self.points(rows)[0]
            weights *= orbits(radii, self.nodes.space.revolution)
        velocity, scalar = (
            Basis(dofs[rows].T.astype(np.uint32, order="C"), *table, duals)
            for dofs, table in zip((self.velocity_dofs, self.scalar_dofs), self._tables, strict=True)
        )
        return Batch(rows, velocity, scalar, weights, radii)

    @cached_property
    def tables(self) -> list[Floats]:
        """For the velocity and for scalars: at each point, a row with the basis, and one with each of its slopes."""
        return [np.stack([values, *slopes], axis=1).reshape(-1, values.shape[1]) for values, slopes in self._tables]

    def points(self, rows: slice = slice(None)) -> Floats:
        """Return where the rule's points are."""
        return self._tables[1][0] @ self.nodes.space.points[self.nodes.space.nodes_of(self.simplices[rows])].T

    @cached_property
    def normals(self) -> Floats:
        """The outward normals of facets, at the rule's points."""
        return outward_normals(self.nodes.space, self.simplices, self._shapes).T


def _tangents(space: Space, simplices: Ints, shapes: Floats) -> Floats:
    """Return the flat simplices that touch these at the points, of shape (simplices, points or 1, corners, d)."""
    nodes = space.nodes_of(simplices)
    if not space.are_curved(nodes).any():
        return space.points[simplices][:, None]
    offsets = space.points[nodes] - space.points[nodes[:, :1]]
    edges = topology.lagrange(shapes, space.order)[1].transpose(0, 2, 1) @ offsets[:, None]
    return np.pad(edges, ((0, 0), (0, 0), (1, 0), (0, 0)))


def outward_normals(space: Space, facets: Ints, shapes: Floats) -> Floats:
    """Return those of boundary facets at points with barycentric `shapes`, of shape (facets, points, d)."""
    flat, points = _tangents(space, facets, shapes), space.mesh.points
    edges = flat[:, :, 1:] - flat[:, :, :1]
    normals = np.cross(edges[:, :, 0], edges[:, :, 1]) if edges.shape[2] == 2 else edges[:, :, 0, ::-1] * [1, -1]
    inward = points[opposite_corners(space.mesh, facets)] - points[facets[:, 0]]
    signs = -np.sign(np.einsum("nd,nd->n", normals.mean(axis=1), inward))
    normals = normals * (signs[:, None] / np.linalg.norm(normals, axis=2))[..., None]
    return np.broadcast_to(normals, (len(facets), len(shapes), points.shape[1]))
