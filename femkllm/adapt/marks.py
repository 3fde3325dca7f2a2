"""Where an adaptive mesh must be fine for the functions that a model is given, whatever φ does.

Its nodes cannot tell, since an inlet may lie between two of them, and a source may be off for now. So the coarse cells
are halved again and again, into probes that need not make a mesh. Where a function differs at an edge's midpoint from
the mean of its ends (its hierarchical surplus), at any time of the run, the cell gets a *mark*: a width for the mesh.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from femkllm._support.types import Bools, Floats, Ints
from femkllm.adapt.sizing import FAINTEST, Scale, Scales, wanted_widths
from femkllm.mesh import topology
from femkllm.mesh.refine.bisection import widths
from femkllm.mesh.refine.forest import ROUNDING, Forest
from femkllm.mesh.refine.uniform import halved
from femkllm.schemes.survey import LEAST_SURE, sample_times
from femkllm.spaces import AdaptiveFEM, Space
from femkllm.system import System
from femkllm.system.data import Datum

# How many probes a part gets without a reason, if they are no closer than h/4: those that are sampled at all times,
# and those for a few. Either takes some tenths of a second.
AT_ALL_TIMES, AT_FEW_TIMES = 3000, 50_000
WIDEST = 2.0  # in length scales: the spacing of probes, unless that takes over `MOST_PROBES` times as many
MOST_PROBES = 30
FEW_TIMES, MOST_TIMES = 8, 200  # for those probes, and for those that follow up a finding
NARROW = 0.5  # of half a function's range: a peak between a cell's corners, for which the cell may be cut below h
NARROWEST = 8  # h over the width at which that ends
GRADING = 0.5  # The width that a mark asks for grows by this fraction of the distance from it, at the default h.
BLOCK = 2**18  # values that are held at once


@dataclass(frozen=True)
class Marks:
    """`table` has a row for each mark: its place, and then the distance between nodes there."""

    table: Floats

    @cached_property
    def _trees(self) -> list[tuple[float, Any]]:
        from scipy.spatial import KDTree

        sizes = self.table[:, -1]
        return [(size, KDTree(self.table[sizes == size, :-1])) for size in np.unique(sizes).tolist()]

    def widths(self, points: Floats, bulk: Scale) -> Floats:
        """Return the width that the marks allow at each point."""
        slope, found = GRADING * min(1.0, 2 * bulk.h / bulk.length), np.full(len(points), np.inf)
        for size, tree in self._trees:
            np.minimum(found, np.maximum(bulk.order * size, slope * tree.query(points)[0]), out=found)
        return found

    def refined(self, forest: Forest, wanted: Floats, bulk: Scale, most: int, walls: Ints) -> tuple[Forest, Floats]:
        """Do as `Forest.refined`, and meet the marks too."""
        known = 0
        while known < len(wanted):
            wanted = np.concatenate(
                [wanted[:known], np.minimum(wanted[known:], self.widths(forest.points[known:], bulk))]
            )
            known = len(wanted) if len(self.table) else math.inf  # type: ignore[assignment]
            forest, wanted = forest.refined(wanted, most, walls)
        return forest, wanted


def marks_of(
    space: AdaptiveFEM, scales: Scales, system: System, data: list[Datum], times: Floats, oversampling: float
) -> Marks:
    """Return the marks of the system's walls, and of some of its given functions at those times."""
    rows, parts = [np.zeros((0, space.mesh.dim + 1))], system.layout.parts
    if data or any(part.is_wall for part in parts):
        base = _geometry(space, scales.bulk)
        rows += [_thin_cells(base.linear, part.on, scales.bulk.h) for part in parts if part.is_wall]
        for datum in data:
            scale, mesh, simplices = scales.of(datum.part), base.mesh, datum.simplices(parts, base)
            if simplices.shape[1] > 1:
                probes = _Probes(datum, scale, mesh.points, simplices)
                rows += probes.marks(times if datum.changes else times[:1], oversampling)
    return Marks(np.concatenate(rows))


def _thin_cells(space: Space, on: Any, h: float) -> Floats:
    """Return marks for the cells at a wall where the mesh is one cell thick.

    A boundary layer is a straight line across those, which has no curvature to call for finer cells.
    """
    mesh, dofs = space.mesh, space.dof_of_node[space.mesh.cells]
    inner, at_wall, sees = (np.full(len(space.node_of_dof), value) for value in (True, False, False))
    if not space.is_closed:
        inner[space.dof_of_node[mesh.boundary_facets[space.facets(None)]]] = False
        at_wall[space.dof_of_node[mesh.boundary_facets[space.facets(on)]]] = True
    if space.revolution:  # The axis has cells on one side only, like the boundary.
        inner[space.dof_of_node[mesh.points[:, 0] < 1e-6 * mesh.points[:, 0].max()]] = False
    sees[dofs[inner[dofs].any(axis=1)]] = True
    cells = mesh.cells[at_wall[dofs].any(axis=1) & ~sees[dofs].any(axis=1)]
    sizes = widths(mesh.points, cells) / 2
    return _rows(mesh.points[cells[sizes >= h]], sizes[sizes >= h], h)


def _rows(corners: Floats, sizes: Floats, h: float) -> Floats:
    """Return marks in the middle of simplices. Their sizes are rounded up to a few, which are quick to search."""
    return np.column_stack([corners.mean(axis=1), h * 2 ** (np.ceil(2 * np.log2(sizes / h) - 1e-6) / 2)])


def times_to_probe(start: float, end: float, origin: float, jumps: Sequence[float]) -> Floats:
    """Return times from `start` to `end`, of which one lies in each pulse that the steps are sure to find."""
    if end <= start:
        return np.array([start])
    edges = np.array([start, *(t for t in jumps if start < t < end), end])
    return np.union1d(sample_times(start, end, (end - origin) / LEAST_SURE), (edges[1:] + edges[:-1]) / 2)


def _geometry(space: AdaptiveFEM, bulk: Scale) -> AdaptiveFEM:
    """Return the coarsest mesh that a run can have: the user's, with any round boundary resolved."""
    base = space.on_forest(space.forest.coarsened(np.full(len(space.mesh.points), np.inf))[0], space.spacing)
    nowhere = np.full(len(base.node_of_dof), np.inf)
    wanted = wanted_widths(base, bulk, [bulk], [nowhere], [np.zeros(len(nowhere))])
    return base.on_forest(base.forest.refined(wanted)[0], space.spacing)


class _Probes:
    """The halvings of a part's simplices. Each family is a simplex's corners, followed by its edges' midpoints."""

    def __init__(self, datum: Datum, scale: Scale, points: Floats, simplices: Ints) -> None:
        self._datum, self._scale, self._points, self._leaves = datum, scale, points, simplices
        self._corners = simplices.shape[1]
        self._low, self._high = np.full((2, 3), [[np.inf], [-np.inf]])  # of each component

    def marks(self, times: Floats, oversampling: float) -> list[Floats]:
        scale, dim = self._scale, self._corners - 1
        measure = topology.measures(self._points, self._leaves).sum()

        def spacing(count: float) -> float:
            affordable = (measure / (oversampling * count)) ** (1 / dim)
            widest = max(WIDEST * max(scale.length, scale.h), affordable / MOST_PROBES ** (1 / dim))
            return max(scale.h / 4, min(affordable, widest))

        found = [self._measured(self._split_to(spacing(AT_ALL_TIMES)), times)]
        # A narrow feature may well be there whenever a wider one is.
        few = np.union1d(_thinned(times, FEW_TIMES), _thinned(self._telling_times(found[0]), FEW_TIMES))
        found.append(self._measured(self._split_to(spacing(AT_FEW_TIMES)), few))
        telling = _thinned(np.union1d(*map(self._telling_times, found)), MOST_TIMES)
        suspect = np.concatenate([each[0][self._unresolved(each)] for each in found])
        while len(families := self._split(self._near(suspect))):
            found.append(self._measured(families, telling))
            suspect = families[self._unresolved(found[-1])]
        return [self._rows(each) for each in found]

    def _split(self, chosen: Bools) -> Ints:
        self._points, families, children = halved(self._points, self._leaves[chosen])
        self._leaves = np.concatenate([self._leaves[~chosen], children])
        return families

    def _split_to(self, spacing: float) -> Ints:
        found = [self._split(widths(self._points, self._leaves) > math.sqrt(2) * spacing)]
        while len(found[-1]):
            found.append(self._split(widths(self._points, self._leaves) > math.sqrt(2) * spacing))
        return np.concatenate(found)

    def _near(self, families: Ints) -> Bools:
        """Tell which leaves touch those families, and may still be too wide."""
        marked = np.zeros(len(self._points), dtype=bool)
        marked[families] = True
        wide = widths(self._points, self._leaves) > ROUNDING * self._scale.h / 2
        return marked[self._leaves].any(axis=1) & wide

    def _measured(self, families: Ints, times: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        """Return the families, with their largest surplus, the time of that, and the highest peak between corners."""
        surplus, when, peak = np.zeros((3, len(families)))
        if not len(families):
            return families, surplus, when, peak
        nodes, local = topology.renumber(families)
        x, corners, middles = self._points[nodes].T.copy(), local[:, : self._corners], local[:, self._corners :]
        middle, first, where = np.unique(middles, return_index=True, return_inverse=True)
        ends = topology.faces(corners, 2)[first]
        largest, at, highest = np.zeros((3, len(middle)))
        for block in np.array_split(times, min(len(times), 1 + len(times) * len(nodes) // BLOCK)):
            values, block = self._sampled(x, block)
            if not len(block):
                continue
            a, b, between = (values.take(each, axis=2) for each in (*ends.T, middle))
            now = np.abs(between - (a + b) / 2).max(axis=1)
            at = np.where(now.max(axis=0) > largest, block[now.argmax(axis=0)], at)
            np.maximum(largest, now.max(axis=0), out=largest)
            np.maximum(highest, (now - np.abs(a - b).max(axis=1) / 2).max(axis=0), out=highest)
        where = where.reshape(middles.shape)
        worst = np.take_along_axis(where, largest[where].argmax(axis=1)[:, None], axis=1)[:, 0]
        return families, largest[worst], at[worst], highest[where].max(axis=1)

    def _sampled(self, x: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Return the values, of shape (times, components, points), at those times that have any."""
        found = {}
        for t in times.tolist():
            try:
                found[t] = self._datum(x, t)
            except Exception:  # The run may never get there. If it does, the step reports the fault.
                continue
        values = np.array(list(found.values()))
        if found:
            values[~np.isfinite(values)] = 0
            count = values.shape[1]
            self._low[:count] = np.minimum(self._low[:count], values.min(axis=(0, 2)))
            self._high[:count] = np.maximum(self._high[:count], values.max(axis=(0, 2)))
        return values, np.array(list(found))

    def _contrast(self) -> float:
        """Return half the range of the datum's values so far."""
        low, high = np.nan_to_num([self._low, self._high], posinf=0.0, neginf=0.0)
        return max((high - low).max(), FAINTEST * np.abs([low, high]).max(), 1e-300) / 2

    def _unresolved(self, measured: tuple[Ints, Floats, Floats, Floats]) -> Bools:
        # The surplus is an eighth of the curvature times the edge's square, and the longest edge has twice the width's.
        return 4 * measured[1] > self._scale.allowance(self._contrast())

    def _telling_times(self, measured: tuple[Ints, Floats, Floats, Floats]) -> Floats:
        return np.unique(measured[2][self._unresolved(measured)])

    def _rows(self, measured: tuple[Ints, Floats, Floats, Floats]) -> Floats:
        chosen, h = self._unresolved(measured), self._scale.h
        simplices = measured[0][chosen, : self._corners]
        halves = widths(self._points, simplices) / 2
        narrow = (measured[3][chosen] > NARROW * self._contrast()) & (halves < h)
        sizes = np.where(narrow, np.maximum(halves / 2, h / NARROWEST), np.maximum(halves, h))
        return _rows(self._points[simplices], sizes, h)


def _thinned(times: Floats, most: int) -> Floats:
    return times[np.unique(np.linspace(0, len(times) - 1, most).round().astype(int))] if len(times) > most else times
