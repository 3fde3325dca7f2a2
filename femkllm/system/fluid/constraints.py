"""What the boundary leaves free of the velocity at each node, and what it prescribes.

The normal of a polyhedron is ambiguous at its edges. Across a gentle one, the facets stand for a smooth wall, and the
fluid slides along their mean. Across a sharp one, it must stay in both. No choice can make a wall leak: the divergence
is taken in the form ∫ u·∇N, which holds u·n = 0 too.
"""

import math
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from femkllm._support.errors import ArgumentError, InputError, warn
from femkllm._support.types import Bools, Floats, Ints
from femkllm.mesh import topology
from femkllm.physics.fluid import FlowBoundary, Fluid, Opening, Slip
from femkllm.spaces import Space
from femkllm.spaces.mixed import outward_normals
from femkllm.spaces.velocities import VelocityNodes
from femkllm.system.fluid.fits import Fit, vectors

SHARP = 40.0  # degrees between two facets' normals, from which on they make an edge. An octagon has corners.
GRAZING = 0.3  # the least part of an opening's normal along a wall, for fluid to pass where the two meet
RIGID = 1e-3  # the root mean square by which a rigid motion may miss the constraints, as on the facets of a ball


class Stretch(NamedTuple):
    """The rows of `mesh.boundary_facets` that have a condition."""

    condition: FlowBoundary
    rows: Ints

    @property
    def name(self) -> str:
        on = self.condition.on
        return f"the {self.condition.case_key}" + ("" if on is None else f" on {on!r}")


def stretches_of(fluid: Fluid, space: Space) -> list[Stretch]:
    """Return the whole boundary but for periodic sides. The axis of a revolution is a mirror."""
    mesh, given = space.mesh, fluid.boundaries
    radii = mesh.points[:, 0]
    axis = space.glued & (radii[mesh.boundary_facets] <= 1e-9 * radii.max()).all(axis=1) & bool(space.revolution)
    owner = np.where(space.glued, -2, -1)
    for k in sorted(range(len(given)), key=lambda k: given[k].on is None):
        on = given[k].on
        if on is None:
            if any(other.on is None for other in given[:k]):
                raise ArgumentError("boundaries", "has two conditions without `on`. Name the boundary of one of them.")
            owner[owner == -1] = k
            continue
        for name in [on] if isinstance(on, str) else on:
            if given[k] == Slip(on=on) and _lies_in(space, name, axis):
                continue
            rows = space.facets(name)
            if len(others := np.setdiff1d(owner[rows], [-1, k])):
                raise InputError(
                    f"The flow's conditions on = {given[others[0]].on!r} and on = {on!r} overlap. Give each its own "
                    "part of the boundary."
                )
            owner[rows] = k
    found = [Stretch(each, np.flatnonzero(owner == k)) for k, each in enumerate(given)]
    found += [Stretch(Slip(0.0), np.flatnonzero(owner == -1)), Stretch(Slip(), np.flatnonzero(axis))]
    return [stretch for stretch in found if len(stretch.rows)]


def _lies_in(space: Space, name: str, facets: Bools) -> bool:
    mesh = space.mesh
    return name in mesh.boundaries and all(topology.contained(mesh.boundaries[name], mesh.boundary_facets[facets]))


class Constraints:
    """At the dofs `nodes` of the whole mesh, a velocity is what is `prescribed` plus its product with `projectors`."""

    def __init__(self, fluid: Fluid, velocity: VelocityNodes) -> None:
        self._velocity, space = velocity, velocity.space
        self.stretches, facets, dim = stretches_of(fluid, space), space.mesh.boundary_facets, space.mesh.dim
        self.rows = self._rows(lambda each: True)  # of the boundary's facets
        self.nodes = np.unique(velocity.dofs(facets[self.rows]))
        self._along_walls = np.tile(np.eye(dim), (len(self.nodes), 1, 1))
        if len(solid := facets[self._rows(lambda each: isinstance(each, Slip))]):
            self._along_walls -= self._across(solid)
        self.projectors = self._along_walls.copy()
        if len(opened := facets[self._rows(lambda each: isinstance(each, Opening) and each.velocity is None)]):
            self._open(opened)
        self._fixed = [each for each in self.stretches if _fixes(each.condition)]
        # Where two meet, the later one holds: a lid does not drag its corners, and an inlet has its whole flux.
        self._fixed.sort(key=lambda each: (isinstance(each.condition, Opening), _velocity(each.condition) is None))
        self.projectors[self._local(facets[self._rows(_fixes)])] = 0
        self._rubbing = np.unique(self._local(facets[self._rows(lambda each: 0 < _length(each) < math.inf)]))

    def _rows(self, chosen: Any) -> Ints:
        return np.concatenate([np.zeros(0, dtype=int), *(rows for each, rows in self.stretches if chosen(each))])

    def _local(self, facets: Ints) -> Ints:
        return np.searchsorted(self.nodes, self._velocity.dofs(facets))

    def _normals(self, facets: Ints) -> tuple[Floats, Floats]:
        """Return the barycentric coordinates of a facet's nodes, and the normals there."""
        shapes = topology.lattice(facets.shape[1], self._velocity.order) / self._velocity.order
        return shapes, outward_normals(self._velocity.space, facets, shapes).copy()

    def _across(self, facets: Ints) -> Floats:
        """Return for each node the projector onto the directions in which it would leave the walls."""
        space, local, count = self._velocity.space, self._local(facets), facets.shape[1]
        shapes, normals = self._normals(facets)
        angles, closeness = np.ones((2, *local.shape))
        angles[:, :count], closeness[:, :count] = _corner_weights(space.mesh.points[facets])
        flat = ~space.are_curved(space.nodes_of(facets))
        # Between the corners, a flat facet takes its normals from theirs, and so stands for the curve through them.
        across, ranks = _principal(local[:, :count], normals[:, :count], angles, closeness, len(self.nodes))
        smooth = np.einsum("nkde,nke->nkd", across[local[:, :count]], normals[:, :count])
        smooth /= np.linalg.norm(smooth, axis=2, keepdims=True)
        between = shapes[count:] @ np.where(ranks[local[:, :count], None] == 1, smooth, normals[:, :count])
        normals[flat, count:] = (between / np.linalg.norm(between, axis=2, keepdims=True))[flat]
        return _principal(local, normals, angles, closeness, len(self.nodes))[0]

    def _open(self, facets: Ints) -> None:
        local, sums = self._local(facets), np.zeros(self.projectors.shape[:2])
        np.add.at(sums, local, self._normals(facets)[1])
        nodes = np.unique(local)
        free = np.einsum("nde,ne->nd", self._along_walls[nodes], sums[nodes])
        sizes = np.linalg.norm(free, axis=1)
        free *= np.where(sizes > GRAZING * np.linalg.norm(sums[nodes], axis=1), 1 / sizes.clip(1e-9), 0)[:, None]
        self.projectors[nodes] = free[:, :, None] * free[:, None]

    @cached_property
    def _fits(self) -> list[tuple[Ints, Fit]]:
        found, space = [], self._velocity.space
        for stretch in self._fixed:
            facets, given = space.mesh.boundary_facets[stretch.rows], _velocity(stretch.condition)
            given = (0.0,) * space.mesh.dim if given is None else given
            fit = Fit(f"The velocity of {stretch.name}", given, vectors, self._velocity, facets)
            found.append((self._local(facets), fit))
        return found

    def prescribed(self, t: float) -> Floats:
        values = np.zeros(self.projectors.shape[:2])
        for local, fit in self._fits:
            sums, totals = np.zeros_like(values), np.bincount(local.ravel(), fit.weights.ravel(), len(values))
            np.add.at(sums, local, fit.weights[..., None] * fit.at(t))
            values[local] = sums[local] / totals[local, None]
        return np.einsum("nde,ne->nd", self._along_walls, values)

    def warn_of_crossing(self, t: float) -> None:
        for stretch in self.stretches:
            if isinstance(stretch.condition, Slip) and (given := stretch.condition.velocity) is not None:
                facets = self._velocity.space.mesh.boundary_facets[stretch.rows]
                middles = self._velocity.places(facets).mean(axis=1)
                values = vectors(f"The velocity of {stretch.name}", given, middles, t)
                across = np.sum(values * self._normals(facets)[1].mean(axis=1), axis=1)
                if np.sum(across**2) > math.sin(math.radians(SHARP / 2)) ** 2 * np.sum(values**2):
                    warn(
                        f"The velocity of {stretch.name} points through the wall, and only its part along it counts. "
                        "To let fluid pass, use an Opening."
                    )

    def rigid_motions(self) -> Floats:
        """Return the translations and rotations that nothing resists, of shape (motions, dofs, d)."""
        space, points = self._velocity.space, self._velocity.points
        dim = points.shape[1]
        motions = [np.broadcast_to(axis, points.shape) for axis in np.eye(dim)[space.revolution :]]
        offsets = (points - points.mean(axis=0)) / np.ptp(space.points, axis=0).max()
        for i, j in combinations(range(dim), 2):
            if not (space.revolution or {"xyz"[i], "xyz"[j]} & set(space.periodic)):
                motions.append(np.outer(offsets[:, i], np.eye(dim)[j]) - np.outer(offsets[:, j], np.eye(dim)[i]))
        free = self.projectors.copy()
        free[self._rubbing] = 0
        misses = np.array([each[self.nodes] - np.einsum("nde,ne->nd", free, each[self.nodes]) for each in motions])
        squares, mixtures = np.linalg.eigh(np.einsum("and,bnd->ab", misses, misses) / max(len(self.nodes), 1))
        mixtures = mixtures[:, squares < RIGID**2]
        found = np.tensordot(mixtures, np.array(motions), (0, 0)) if mixtures.size else np.zeros((0, *points.shape))
        found[:, self.nodes] = np.einsum("nde,ane->and", self.projectors, found[:, self.nodes])
        return found


def _velocity(condition: FlowBoundary) -> Any:
    return getattr(condition, "velocity", None)


def _length(condition: FlowBoundary) -> float:
    return getattr(condition, "length", math.inf)


def _fixes(condition: FlowBoundary) -> bool:
    return condition.velocity is not None if isinstance(condition, Opening) else _length(condition) == 0


def _corner_weights(corners: Floats) -> tuple[Floats, Floats]:
    """Return each facet's angle at each corner, and its weight in the normal there.

    That weight makes the normal exact for corners on a circle or a sphere (N. Max, J. Graph. Tools 4 (1999) 1–6).
    """
    a, b = (np.roll(corners, shift, axis=1) - corners for shift in (1, -1))
    lengths = np.linalg.norm(a, axis=2), np.linalg.norm(b, axis=2)
    if corners.shape[1] == 2:
        return np.ones_like(lengths[0]), 1 / lengths[0]
    angles = np.arccos(np.clip(np.sum(a * b, axis=2) / np.prod(lengths, axis=0), -1, 1))
    return angles, np.sin(angles) / np.prod(lengths, axis=0)


def _principal(nodes: Ints, normals: Floats, angles: Floats, closeness: Floats, size: int) -> tuple[Floats, Ints]:
    """Return for each node the projector onto the distinct directions among its normals, and how many those are."""
    dim, count = normals.shape[2], nodes.shape[1]
    tensors, means, some = np.zeros((size, dim, dim)), np.zeros((size, dim)), np.zeros((size, dim))
    np.add.at(tensors, nodes, angles[:, :count, None, None] * normals[..., :, None] * normals[..., None, :])
    values, axes = np.linalg.eigh(tensors)
    distinct = values > math.tan(math.radians(SHARP / 2)) ** 2 * values[:, -1:]
    some[nodes] = normals  # The two sides of a thin plate have opposite normals.
    signs = np.sign(np.sum(some[nodes] * normals, axis=2))
    np.add.at(means, nodes, (signs * closeness[:, :count])[..., None] * normals)
    ranks = distinct.sum(axis=1)
    axes[ranks == 1, :, -1] = means[ranks == 1] / np.linalg.norm(means[ranks == 1], axis=1, keepdims=True)
    return (axes * distinct[:, None]) @ axes.transpose(0, 2, 1), ranks
