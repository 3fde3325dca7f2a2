"""How wide the cells of an adaptive mesh may be at each node. Every width is proportional to h.

A node needs the width h where the potential is concave: in an interface, or in a mixture that can separate.
Elsewhere it needs the width at which the curvature κ of φ leaves a small error κ × width². A new mesh
meets these needs with some to spare, also where the interfaces are heading, and widens slowly away from them, since μ
drives the interfaces from afar.

Above order 1, all this is done on the pieces between the nodes, and a cell may be `order` times as wide as those.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femkllm._support.types import Floats, Ints, Sparse
from femkllm.mesh import topology
from femkllm.mesh.curved import MIDDLE, on_true_shape
from femkllm.mesh.refine.bisection import least, widths
from femkllm.mesh.refine.forest import ROUNDING
from femkllm.physics.potentials import BasePotential
from femkllm.spaces import AdaptiveFEM, Space
from femkllm.spaces.simplices import shape_gradients
from femkllm.system import System
from femkllm.system.layout import PartLayout


class Thrift(NamedTuple):
    curvature: float  # that needs the width h, over half the field's range over ℓ². An interface has 0.05 up to 3 ℓ.
    grading: float  # Cells widen by this many h over each length scale.
    farthest: float  # in length scales, that a mesh is refined ahead of an interface


THRIFT = {1: Thrift(0.05, 0.4, 6.0), 2: Thrift(0.05, 0.4, 4.0), 3: Thrift(0.12, 0.7, 1.5)}  # by the dimension
# Above order 1 nearly all the error arises in the middle of an interface, so its tails can have wider cells. In 2D
# these save a fifth of the nodes, and errors at the default h grow by a tenth at most. Twice the curvature would save
# another tenth, but triple the errors at half that h (demos/benchmarks/high_order_constants.py thrift).
# Those for 3D take the same step from the ones above, and were not tuned.
HIGH_THRIFT = {1: THRIFT[1], 2: Thrift(0.15, 0.7, 2.0), 3: Thrift(0.3, 1.0, 1.0)}
SLACK = 1.6  # A mesh serves until a cell is this many times wider than the curvature needs.
STEPS_AHEAD = 30  # A new mesh is fine where an interface will be in so many steps.
FAINTEST = 1e-6  # of the potential's span: a smaller range of φ may be rounding


class Scale(NamedTuple):
    """What a part asks for."""

    number: int
    part: PartLayout
    potential: BasePotential
    length: float
    h: float  # between nodes
    order: int
    separates: bool
    thrift: Thrift

    @property
    def middle(self) -> float:
        return sum((self.potential.phases or self.potential.span)[:2]) / 2

    @property
    def fineness(self) -> float:
        return self.h / max(self.length, self.h)

    def contrast(self, span: float) -> float:
        """Return half the range of values that errors are measured against, if φ has had the range `span`."""
        (first, last), phases = self.potential.span, self.potential.phases
        return max(min(span, phases.high - phases.low if phases else math.inf), FAINTEST * (last - first)) / 2

    def allowance(self, contrast: float) -> float:
        """Return the curvature of a field with that contrast, times the square of the width that it needs."""
        return self.thrift.curvature * contrast * self.fineness**2


class Scales(list[Scale]):
    """Those of the bulk, and of each other part that has interfaces or a field of its own."""

    def __init__(self, system: System) -> None:
        space, bulk = system.space, system.bulk.density
        assert isinstance(space, AdaptiveFEM)
        usual, thrift = system.layout.bulk.length, (THRIFT if space.order == 1 else HIGH_THRIFT)[space.mesh.cell_dim]
        if math.isinf(usual):  # Such a field still has boundary layers.
            extent = float(np.ptp(space.points, axis=0).max())
            usual = min(extent / 10, math.sqrt(bulk.gradient / max(bulk.usual_curvature(), 1e-300)))
        for k, part in enumerate(system.layout.parts):
            length = part.length if (separates := math.isfinite(part.length)) else usual
            if not part.is_wall or (space.mesh.cell_dim > 1 and (separates or not part.is_trace)):
                h = (length / 2 if space.h is None else space.h / space.order) / 2**space.halvings
                self.append(Scale(k, part, part.density.potential, length, h, space.order, separates, thrift))
        self.bulk = self.of(system.bulk.number)
        # The boundary facets of the coarse mesh that lie on those walls.
        self.coarse_walls = np.unique(space.forest.mesh()[1][np.concatenate([scale.part.facet_rows for scale in self])])

    def of(self, number: int) -> Scale:
        """Return the scale of a part, which is the bulk's if it has none."""
        return next((scale for scale in self if scale.number == number), None) or self.bulk


class Gauge:
    """Measures a field of the bulk or of a wall on one mesh. Its vectors have a value for each dof of the space."""

    def __init__(self, space: AdaptiveFEM, scale: Scale) -> None:
        mesh, size = space.linear.mesh, len(space.node_of_dof)
        self.space, self.scale = space, scale
        self.simplices, self.wholes = scale.part.simplices(space.linear), scale.part.simplices(space)
        self.pieces = len(self.simplices) // len(self.wholes)  # of each cell or facet of the mesh
        self.widths = widths(mesh.points, self.wholes).repeat(self.pieces) / space.order
        self._dofs = dofs = space.dof_of_node[self.simplices]
        starts = np.arange(0, dofs.size + 1, dofs.shape[1])

        def matrix(entries: Floats) -> Sparse:
            return sparse.csr_array((entries.ravel(), dofs.ravel(), starts), (len(dofs), size))

        self._slopes = [matrix(each) for each in shape_gradients(mesh.points[self.simplices]).transpose(2, 0, 1)]
        self._sums = matrix(np.ones(dofs.shape)).T
        self._counts = self._sums @ np.ones(len(dofs))
        self._own = np.flatnonzero(self._counts)
        self._points = mesh.points[space.node_of_dof[self._own]]
        self.around = self._mean(self.widths)  # each dof

    def _mean(self, of_simplices: Floats) -> Floats:
        return (self._sums @ of_simplices) / np.maximum(self._counts, 1)

    def sampled(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return a function's values at the dofs of this part. The others get one of those."""
        found = function(self._points)
        values = np.full(len(self._counts), found[0])
        values[self._own] = found
        return values

    def needs(self, u: Floats, contrast: float) -> tuple[Floats, Floats]:
        """Return the width that each dof needs, which may be less than h, and the size of the gradient there."""
        scale, own = self.scale, self._own
        slopes = [matrix @ (u - u[own[0]]) / contrast for matrix in self._slopes]
        squares = self._mean(np.sum(np.square(slopes), axis=0))
        # Around a node, the gradients of a parabola scatter by half its curvature times the cells' width.
        scatter = np.sqrt(np.maximum(squares - sum(self._mean(each) ** 2 for each in slopes), 0))
        needs = np.full(len(u), np.inf)
        with np.errstate(all="ignore"):
            needs[own] = np.sqrt(scale.allowance(1.0) * self.around[own] / (2 * scatter[own]))
            if scale.separates:
                needs[own[scale.potential.curvature(u[own]) < 0]] = 0
        return needs, contrast * np.sqrt(squares)

    def excess(self, needs: Floats) -> float:
        """Return by what factor the worst cell is too wide. Up to 1, the mesh serves."""
        return float((self.widths / least(np.maximum(SLACK * needs, self.scale.h), self._dofs)).max() / ROUNDING)

    def demand(self, needs: Floats) -> float:
        """Return about how many cells these needs would take."""
        ratios = self.widths / np.maximum(least(needs, self._dofs), self.scale.h)
        return float(np.sum(ratios ** (self._dofs.shape[1] - 1)))

    def fewest_nodes(self, u: Floats, needs: Floats) -> float:
        """Return a low estimate of the nodes that the mixture and the interfaces will take, once they are resolved."""
        dim, ratios = self._dofs.shape[1] - 1, self.widths / self.scale.h
        mixed = (needs[self._dofs] == 0).all(axis=1)
        crossed = (least(u, self._dofs) < self.scale.middle) & (least(-u, self._dofs) < -self.scale.middle)
        powers = np.where(mixed, dim, (crossed & self.scale.separates) * (dim - 1))
        return float(np.sum(ratios[powers > 0] ** powers[powers > 0])) / math.factorial(dim)

    def reach(self, u: Floats, change: Floats, gradient: Floats) -> Floats:
        """Return how far the level sets will travel, at dofs that an interface is coming towards."""
        scale = self.scale
        coming = change * (scale.middle - u) > 0
        with np.errstate(over="ignore"):
            travel = STEPS_AHEAD * np.abs(change) / np.maximum(gradient, 1e-300)
        return coming * np.minimum(travel, scale.thrift.farthest * scale.length)


def wanted_widths(
    space: AdaptiveFEM, bulk: Scale, scales: list[Scale], needs: list[Floats], reaches: list[Floats]
) -> Floats:
    """Return the width at each corner: the needs, spread by their reach, and growing with the distance from there."""
    points = space.points
    fineness = bulk.fineness
    slope, extent = bulk.thrift.grading * fineness, float(np.ptp(points, axis=0).sum())
    starts: dict[float, Floats] = {}
    for scale, need, reach in zip(scales, needs, reaches, strict=True):
        start = (np.maximum(need, scale.h) / slope - reach)[space.dof_of_node]
        h = min(scale.h, bulk.h)
        starts[h] = np.minimum(starts.get(h, np.inf), start)
    graph, wanted = _Distances(space.linear), np.full(len(points), 2 * extent)
    for h, start in starts.items():
        wanted = np.minimum(wanted, np.maximum(h, slope * graph.least_sum(start)))
    if space.mesh.cleaned.is_curved:
        # The sliver between a facet and the true shape must be too thin to matter when a later mesh gains or loses it.
        # The mass is kept, so that matters the more the further the phases are from φ = 0.
        edges, radii = _radii_of_curvature(space)
        offset = abs(bulk.middle) / bulk.contrast(np.ptp(bulk.potential.span))
        allowed = np.maximum(bulk.h, fineness * np.sqrt(bulk.length * radii / (1 + offset * (space.order == 1))))
        if space.order > 1 and offset > 1:  # A curved cell's sliver goes like the fourth power of its width.
            allowed = np.minimum(allowed, 2 * fineness * radii * (2 * offset) ** -0.25 / space.order)
        np.minimum.at(wanted, edges, allowed[:, None])
    at_corners = wanted[: len(space.mesh.points)].copy()
    np.minimum.at(at_corners, space.nearest_corners, wanted)
    return space.order * at_corners


def _radii_of_curvature(space: Space) -> tuple[Ints, Floats]:
    """Return the edges of a curved boundary or surface, and the radius of the true shape along each."""
    mesh, data = space.mesh, space.mesh.cleaned
    edges = topology.faces(mesh.cells if data.is_surface else mesh.boundary_facets, 2)
    if data.spheres:
        return edges, np.full(len(edges), min(sphere[0] for sphere in data.spheres))
    middles = on_true_shape(mesh.points, edges, MIDDLE, (), data.patches)[:, 0]
    sagittas = np.linalg.norm(middles - mesh.points[edges].mean(axis=1), axis=1)
    edges, sagittas = edges[sagittas > 0], sagittas[sagittas > 0]
    return edges, widths(mesh.points, edges) ** 2 / (8 * sagittas)


class _Distances:
    """Distances along the edges of a mesh, and across its periodic seams."""

    def __init__(self, space: Space) -> None:
        size, lowest = len(space.points), space.node_of_dof[space.dof_of_node]
        twins = np.flatnonzero(lowest != np.arange(size))
        ends = topology.faces(space.mesh.cells, 2).T
        pattern = sparse.csr_array((np.ones(ends.shape[1], dtype=bool), (np.minimum(*ends), np.maximum(*ends))))
        edges = np.column_stack(pattern.tocoo().coords)
        self._lengths = np.concatenate([widths(space.points, edges), np.full(len(twins), 1e-300)])
        self._edges = np.concatenate([edges, np.column_stack([twins, lowest[twins]])])

    def least_sum(self, start: Floats) -> Floats:
        """Return at each node the least, over all nodes, of `start` there plus the distance from there."""
        from scipy.sparse.csgraph import dijkstra

        size, sources = len(start), np.flatnonzero(np.isfinite(start))
        if not len(sources):
            return start
        base = start.min() - self._lengths.max()
        edges = np.concatenate([self._edges, np.column_stack([np.full(len(sources), size), sources])])
        lengths = np.concatenate([self._lengths, start[sources] - base])
        graph = sparse.csr_array((lengths, tuple(edges.T.astype(np.int32))), (size + 1, size + 1))
        return base + dijkstra(graph, directed=False, indices=size)[:size]
