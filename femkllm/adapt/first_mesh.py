"""The first mesh of an adaptive run, refined on the initial data themselves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from femkllm._support import checks
from femkllm._support.types import Floats, Ints
from femkllm.adapt.marks import Marks
from femkllm.adapt.sizing import Gauge, Scale, Scales, wanted_widths
from femkllm.diagnostics.sampling import check_same_domain
from femkllm.diagnostics.setting import space_of
from femkllm.initial.first_level import called, sampled
from femkllm.initial.image import Image
from femkllm.initial.wall_data import psi_function
from femkllm.mesh import topology
from femkllm.mesh.refine.bisection import least
from femkllm.mesh.refine.forest import ROUNDING, TooManyNodes
from femkllm.output.state import State
from femkllm.spaces.adaptive import AdaptiveFEM
from femkllm.system.fields import PHI

PROBE_SPACING = 2.0  # in length scales: an interface is twice as wide, so no droplet fits between the probes
MOST_PROBES = 2 * 10**7  # in one pass; beyond them, they are spaced more widely
CHUNK = 200_000  # probes at once
TELLING = 50_000  # nodes that show enough of the data to foresee a mesh that is far too large
STRIDE = 2.9  # the most that one pass divides a width by, since a coarse mesh says little of where a feature is

Function = Callable[[Floats], Floats]  # of points of shape (n, d)


@dataclass
class _Sampled:
    """φ or a wall's own ψ, with its extremes as far as they have been seen."""

    function: Function
    low: float = math.inf
    high: float = -math.inf

    def __call__(self, points: Floats) -> Floats:
        values = self.function(points)
        self.low, self.high = min(self.low, values.min()), max(self.high, values.max())
        return values


def first_mesh(
    space: AdaptiveFEM, scales: Scales, initial: Any, initial_wall: Any, marks: Marks, most: int
) -> tuple[AdaptiveFEM, Any]:
    """Return the space that resolves the data, with `most` nodes at most, and the data in a form that fits it."""
    spacing = min(scale.h for scale in scales)
    initial = _portable(initial, space, spacing)
    phi, psi = _function(initial), psi_function(initial, initial_wall)

    def on_wall(points: Floats) -> Floats:
        values = psi(points)
        return phi(points) if values is None else values

    of_field = {PHI: _Sampled(phi)}
    for part in (scale.part for scale in scales):
        of_field.setdefault(part.field, _Sampled(on_wall if part.is_wall else _function(part.initial)))
    data, main = [of_field[scale.part.field] for scale in scales], scales.index(scales.bulk)
    space = space.on_forest(space.forest, spacing)
    probed, walls, order = 0, scales.coarse_walls, space.order
    while True:
        gauges = [Gauge(space, scale) for scale in scales]
        fields = [gauge.sampled(datum) for gauge, datum in zip(gauges, data, strict=True)]
        needs = [
            gauge.needs(field, gauge.scale.contrast(datum.high - datum.low))[0]
            for gauge, datum, field in zip(gauges, data, fields, strict=True)
        ]
        if len(space.points) > TELLING and gauges[main].fewest_nodes(fields[main], needs[main]) > most:
            raise TooManyNodes
        wanted = wanted_widths(space, scales.bulk, scales, needs, [np.zeros(len(need)) for need in needs])
        wanted = np.minimum(wanted, marks.widths(space.mesh.points, scales.bulk))
        finest, sizes = np.full(len(wanted), np.inf), order * gauges[main].widths[:: gauges[main].pieces]
        np.minimum.at(finest, space.mesh.cells.ravel(), sizes.repeat(space.mesh.cell_dim + 1))
        now = np.maximum(wanted, finest / STRIDE)
        for gauge, datum, field in zip(gauges, data, fields, strict=True):
            # Cells that were probed before, or will be cut anyway, are spared.
            chosen = (gauge.wholes.max(axis=1) >= probed).repeat(gauge.pieces)
            chosen &= order * gauge.widths <= ROUNDING * least(now, gauge.wholes).repeat(gauge.pieces)
            scale, simplices, sizes = gauge.scale, gauge.simplices[chosen], gauge.widths[chosen]
            misses = _misses(datum, space.points, field[space.dof_of_node], simplices, scale)
            hiding = (misses > 2 * scale.allowance(scale.contrast(datum.high - datum.low))) & (sizes > scale.h)
            corners = space.nearest_corners[simplices[hiding]]
            np.minimum.at(now, corners, order * np.maximum(sizes[hiding] / 1.9, scale.h)[:, None])
        # This ends, as each pass adds nodes and none asks for less than h or the marks.
        forest, probed = space.forest.refined(now, most / order**space.mesh.cell_dim, walls)[0], len(now)
        if forest is space.forest:
            return space.on_forest(forest.coarsened(wanted, walls)[0], spacing), initial
        space = space.on_forest(forest, spacing)


def _portable(initial: Any, space: AdaptiveFEM, spacing: float) -> Any:
    """Return a number, a function or a state, which mean the same on every mesh."""
    if isinstance(initial, Image):
        return initial.as_function(space, spacing)
    if isinstance(initial, State):
        check_same_domain(space_of(initial, "initial").mesh, space.mesh)
    if isinstance(initial, State) or callable(initial):
        return initial
    phi, none = sampled(initial, space)[space.node_of_dof][space.dof_of_node], np.zeros(0)
    if not np.ptp(phi):
        return float(phi[0])
    return State(0.0, phi, np.zeros(len(phi)), none, none, np.zeros(0, dtype=int), space=space)


def _function(initial: Any) -> Function:
    if isinstance(initial, State):
        return lambda points: initial.space.locate(points).sample(initial.phi)

    def function(points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return checks.field("The initial φ", called(initial, points) if callable(initial) else initial, points)

    return function


def _misses(function: Function, points: Floats, values: Floats, simplices: Ints, scale: Scale) -> Floats:
    """Return how far a function is from linear in each simplex, on a lattice of probes."""
    corners, misses = simplices.shape[1], np.zeros(len(simplices))
    parts = topology.diameters(points, simplices) / (PROBE_SPACING * max(scale.length, scale.h))
    crowding = np.sum(parts ** (corners - 1)) / math.factorial(corners - 1) / MOST_PROBES
    parts = np.ceil(parts / max(1.0, crowding ** (1 / (corners - 1)))).astype(int)
    for count in np.unique(parts[parts > 1]).tolist():
        lattice, members = _lattice(corners, count), np.flatnonzero(parts == count)
        for fractions in np.array_split(lattice, -(-len(lattice) // CHUNK)):
            for rows in np.array_split(members, min(len(members), -(-len(members) * len(fractions) // CHUNK))):
                found = function((fractions @ points[simplices[rows]]).reshape(-1, points.shape[1]))
                gaps = found.reshape(len(rows), -1) - values[simplices[rows]] @ fractions.T
                misses[rows] = np.maximum(misses[rows], np.abs(gaps).max(axis=1))
    return misses


def _lattice(corners: int, parts: int) -> Floats:
    """Return the barycentric coordinates of the points that divide a simplex's edges into so many parts."""
    steps = np.arange(parts + 1)[:, None]
    for _ in range(corners - 2):
        counts = steps[:, -1] + 1
        steps = np.column_stack(
            [steps.repeat(counts, axis=0), np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)]
        )
    return -np.diff(steps, axis=1, prepend=parts, append=0) / parts
