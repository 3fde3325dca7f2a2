"""Telling whether a given velocity is incompressible: free of divergence, and along the boundary.

Its values at the nodes cannot tell, since their discrete divergence is of the order h² either way. So the function
itself is asked. Differences inside the cells show a smooth divergence. A fine quadrature of ∫ v·∇N, around the nodes
where the discrete divergence is largest, shows what they cannot: a jump across a surface, or a flow through a rim.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from femkllm._support.types import Floats, Ints
from femkllm.mesh import topology
from femkllm.mesh.curved import MIDDLE, on_true_shape
from femkllm.parallel.partition import Partition
from femkllm.spaces import Space
from femkllm.spaces.region import Region
from femkllm.spaces.simplices import inner_lattice, orbits, shape_gradients, sizes, tangent_projectors
from femkllm.system.parts import Part

STEP = 1e-4  # of an edge, for central differences. Their truncation and rounding errors are then both below `NOISE`.
NOISE = 1e-8  # of the largest speed over a cell's width: a divergence or a flux that may be rounding
SMOOTH = 1e-5  # of the velocity's gradient: a divergence that counts as none
CONFIRMED = 0.25  # the fraction of a discrete divergence that must outlast the fine quadrature, to be the flow's own
SUSPECTS = 2  # nodes at which that is tried
PARTS = (1, 64, 16, 8)  # into which the fine quadrature cuts an edge, by the dimension
SHARP = 0.4  # a bend, in radians, beyond which the boundary has an edge, and stands for no smooth curve
FLAT = 1e-6  # a bend that is rounding: the root of the error of a sum of squares
CROSSING = 0.05  # the normal velocity, over the largest speed, that only a known true shape excuses

Sampler = Callable[[Floats], Floats]  # from points of shape (n, d) to velocities of shape (d, n)


class DivergenceTest:
    """For the flow in the bulk or along a wall, of which this process has the `simplices` of `space.linear`."""

    def __init__(self, part: Part, region: Region, simplices: Ints, space: Space, partition: Partition) -> None:
        self._part, self._partition, self._space, self._simplices = part, partition, space.linear, simplices
        self._dofs = np.searchsorted(region.dofs, space.dof_of_node[simplices])
        # A flow along a curved boundary crosses the flat facets by about their bend. Along a wall or a surface,
        # what it then loses at each kink is smaller by the bend again.
        linear, on_wall = space.linear, part.layout.is_wall
        guessed = _bends(linear, linear.mesh.boundary_facets[~linear.glued])
        rim = np.maximum(guessed if on_wall else guessed.clip(0, CROSSING), boundary_tilts(space))[region.dofs]
        kinks = rim * on_wall
        if space.mesh.cleaned.is_surface:
            kinks += np.maximum(_bends(linear, linear.mesh.cells), _tilts(space, space.mesh.cells))[region.dofs]
        self._bends, self._excused = kinks, NOISE + 4 * kinks**2 + (not on_wall) * rim
        self._sections = np.sqrt(self._summed(region.stiffness.diagonal()) * self._summed(region.weights))

    def _summed(self, integrals: Floats) -> Floats:
        return self._part.assembled(integrals, self._partition)

    def passes(self, velocity: Sampler, inflows: Floats, speed: float) -> bool:
        """Tell whether the flow is incompressible. `inflows` is ∫ v·∇N by its nodal values, and `speed` its largest."""
        world, discrete = self._partition.world, np.abs(self._summed(inflows)) / (speed * self._sections)
        if not world.largest(bool((discrete > NOISE).any())):
            return True
        if world.largest(world.on_all(lambda: self._expands(velocity, speed))):
            return False
        near = np.zeros(len(discrete))
        near[np.argsort(discrete - self._excused)[-SUSPECTS:]] = 1
        near = self._summed(np.bincount(self._dofs[self._touching(near)].ravel(), minlength=len(near)).astype(float))
        fine = self._summed(world.on_all(lambda: self._fine_inflows(velocity, self._touching(near))))
        remaining = np.abs(fine) / (speed * self._sections) - self._excused
        before, after = self._partition.largest(*(each[near > 0].max(initial=0.0) for each in (discrete, remaining)))
        return after <= CONFIRMED * before

    def _touching(self, marks: Floats) -> Ints:
        return np.flatnonzero(np.any([marks[column] > 0 for column in self._dofs.T], axis=0))

    def _expands(self, velocity: Sampler, speed: float) -> bool:
        """Tell whether the divergence differs from zero in the middle of a cell, of about one for each node."""
        if not len(self._simplices):
            return False
        chosen = slice(None, None, max(1, len(self._simplices) // len(self._bends)))
        corners = self._space.points[self._simplices[chosen]]
        middles, gradients = corners.mean(axis=1), shape_gradients(corners)
        divergence, size = np.zeros((2, len(corners)))
        for k in range(1, corners.shape[1]):
            step = STEP * (corners[:, k] - corners[:, 0])
            rise = (velocity(middles + step) - velocity(middles - step)).T / (2 * STEP)
            divergence += np.einsum("nd,nd->n", gradients[:, k], rise)
            size += np.linalg.norm(gradients[:, k], axis=1) * np.linalg.norm(rise, axis=1)
        if self._space.revolution:
            outward = np.einsum("nd,dn->n", tangent_projectors(corners)[:, 0], velocity(middles))
            spreading = self._space.revolution * outward / middles[:, 0]
            divergence, size = divergence + spreading, size + np.abs(spreading)
        allowed = (SMOOTH + 2 * self._bends[self._dofs[chosen]].max(axis=1)) * size
        rounding = (NOISE + self._bends[self._dofs[chosen]].max(axis=1) ** 2) * speed
        return bool(np.any(np.abs(divergence) > allowed + rounding * np.abs(gradients).sum(axis=(1, 2))))

    def _fine_inflows(self, velocity: Sampler, cells: Ints) -> Floats:
        """Return those cells' part of ∫ v·∇N, by the midpoint rule on their small parts."""
        if not len(cells):
            return np.zeros(len(self._bends))
        corners = self._space.points[self._simplices[cells]]
        points = inner_lattice(corners.shape[1], PARTS[corners.shape[1] - 1]) @ corners
        values = velocity(points.reshape(-1, points.shape[2])).reshape(-1, *points.shape[:2])
        integrals = (values * orbits(points[..., 0], self._space.revolution)).mean(axis=2) * sizes(corners)
        inflows = np.einsum("nkd,dn->nk", shape_gradients(corners), integrals)
        return np.asarray(np.bincount(self._dofs[cells].ravel(), inflows.ravel(), len(self._bends)), dtype=float)


def boundary_tilts(space: Space) -> Floats:
    return _tilts(space, space.mesh.boundary_facets[~space.glued])


def _tilts(space: Space, facets: Ints) -> Floats:
    """Return for each dof the angle between the true shape, if that is known, and the flat pieces of `facets` there.

    A chord meets its arc at an angle of four times the arc's height over its length.
    """
    tilts, mesh = np.zeros(len(space.node_of_dof)), space.mesh
    for pair in combinations(range(facets.shape[1]), 2):
        edges = facets[:, pair]
        ends = mesh.points[edges]
        heights = on_true_shape(mesh.points, edges, MIDDLE, mesh.cleaned.spheres, mesh.cleaned.patches) - MIDDLE @ ends
        angles = 4 * np.linalg.norm(heights, axis=2) / np.linalg.norm(np.diff(ends, axis=1), axis=2)
        np.maximum.at(tilts, space.dof_of_node[space.nodes_of(facets)], angles / space.order)
    return tilts.clip(0, SHARP)


def _bends(space: Space, facets: Ints) -> Floats:
    """Return for each dof about the angle between the facets near it and the curve or surface that they stand for."""
    bends, dim = np.zeros(len(space.node_of_dof)), space.mesh.dim
    if not len(facets) or facets.shape[1] == 1:
        return bends
    dofs, corners = np.unique(space.dof_of_node[facets], return_inverse=True)
    corners = corners.reshape(facets.shape)
    means = np.zeros((len(dofs), dim, dim))
    np.add.at(means, corners, tangent_projectors(space.points[facets])[:, None])
    means /= np.bincount(corners.ravel())[:, None, None]
    # The mean of projectors of the rank r, turned by the angles ±θ, has the squared norm r − 2 sin²θ cos²θ.
    at_nodes = np.sqrt(np.maximum(facets.shape[1] - 1 - (means**2).sum(axis=(1, 2)), 0) / 2)
    # The parts of a facet that refinement has cut up are as far from the curve as the whole one was.
    owners, places = np.nonzero(at_nodes[corners] < FLAT)
    faces = topology.components(len(dofs) + len(facets), np.column_stack([corners[owners, places], len(dofs) + owners]))
    at_nodes[at_nodes > SHARP] = 0
    faces, of_faces = faces[len(dofs) :], np.zeros(len(faces))
    np.maximum.at(of_faces, faces, at_nodes[corners].max(axis=1))
    np.maximum.at(bends, dofs[corners], of_faces[faces, None])
    return bends
