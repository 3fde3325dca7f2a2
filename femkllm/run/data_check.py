"""The check that a mesh resolves the functions that a run is given."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from femkllm._support import checks
from femkllm._support.types import Floats, Ints
from femkllm.schemes.survey import sample_times
from femkllm.spaces import Space
from femkllm.spaces.simplices import inner_lattice, orbits, sizes
from femkllm.system import System
from femkllm.system.data import Datum

# Of ∫|f|, and of the integral of f's distance from its median. A jump leaves the first error on a patch ten cells
# wide, and a bell curve the second if it falls to 1/e within a cell.
NET_ERROR, GROSS_ERROR = 0.08, 0.3
HIDDEN = 0.5  # of its range: a peak that no node nearby shows
PROBES = (100_000, 10_000)  # for a function of x alone, and for one that changes, unless the cells are more
MOST_PARTS = 32  # into which an edge is cut for them
MOST_VALUES = 500_000  # values of a function that changes, over the whole run
FEWEST_TIMES, MOST_TIMES = 8, 500
MOST_CELLS = 500_000  # A larger mesh has its cells taken in turns.


def missed_by_mesh(
    system: System, data: list[Datum], span: tuple[float, float, float], jumps: Sequence[float], oversampling: float
) -> str:
    """Return a warning if the mesh is too coarse for one of the data.

    `span` has the time at which the run began, and those between which to look.
    """
    layout, space = system.layout, system.space.linear
    for datum in data:
        simplices = datum.simplices(layout.parts, space)
        if (dim := simplices.shape[1] - 1) == 0:
            continue
        probes = oversampling * PROBES[datum.changes] / len(simplices)
        parts = int(min(max(probes ** (1 / dim), 1), oversampling * MOST_PARTS))
        affordable = oversampling * MOST_VALUES / (len(simplices) * parts**dim)
        count = oversampling * min(max(affordable, FEWEST_TIMES), MOST_TIMES)
        origin, start, end = span
        times = np.array([start])
        if datum.changes and end > start:
            edges = np.array([start, *[t for t in jumps if start < t < end][: int(count)], end])
            times = np.union1d(sample_times(start, end, 1.7 * (end - origin) / count), (edges[1:] + edges[:-1]) / 2)
        consistent = not system.parts[datum.part].region.quadrature.at_nodes and datum.kind != "velocity"
        turns = math.ceil(len(simplices) / MOST_CELLS)
        try:
            finding = _finding(datum, space, simplices, inner_lattice(dim + 1, parts), times, consistent, turns)
        except Exception:  # A table of values at the nodes cannot be asked between them, and a fault shows in the step.
            continue
        if finding:
            finer = "Let the mesh adapt (AdaptiveFEM(mesh), or adapt = true under [mesh]), refine it there"
            finer = "Give a smaller h (adapt_h under [mesh])" if system.space.adapts else finer
            return f"The mesh is too coarse for {datum.name}: {finding}. {finer}, or make that function smoother."
    return ""


def _finding(
    datum: Datum, space: Space, simplices: Ints, lattice: Floats, times: Floats, consistent: bool, turns: int
) -> str:
    """Compare each simplex's integral by the space's own rule with that over a lattice of probes."""
    own = np.eye(simplices.shape[1])
    if consistent:
        from femkllm.spaces import forms

        own = forms.quadrature(len(own))[0]
    net: Any = 0.0
    gross = amount = whole = span = peak = 0.0
    worst, place, peak_place = 0.0, space.points[0], space.points[0]
    for rows in np.array_split(simplices, turns):
        corners = space.points[rows]
        weights = sizes(corners) * orbits(corners[..., 0].mean(axis=1), space.revolution)
        x = (np.concatenate([own, lattice]) @ corners).T.reshape(len(corners.T), -1)
        nodes, local = np.unique(rows, return_inverse=True)
        signed = []
        for t in times.tolist():
            values = np.nan_to_num(datum(x, t), posinf=0.0, neginf=0.0).reshape(-1, len(own) + len(lattice), len(rows))
            seen, probed = values[:, : len(own)], values[:, len(own) :]
            if not (spread := np.ptp(values, axis=(1, 2)).max()) > 1e-9 * np.abs(values).max():
                signed.append(np.zeros(len(values)))
                continue
            means = probed.mean(axis=1)
            errors = (seen.mean(axis=1) - means) * weights
            signed.append(errors.sum(axis=1))
            gross, span = gross + np.abs(errors).sum(), max(span, spread)
            amount += (np.abs(means) @ weights).sum()
            whole += (np.abs(probed - np.median(means, axis=1)[:, None, None]).mean(axis=1) @ weights).sum()
            if (largest := np.abs(errors).max(axis=0)).max() > worst:
                worst, place = largest.max(), corners[largest.argmax()].mean(axis=0)
            for sign in (1, -1):
                heights = _peaks(sign * seen, sign * probed, local.reshape(rows.shape), len(nodes), HIDDEN * span)
                if heights.max() > peak:
                    peak, peak_place = heights.max(), corners[heights.argmax()].mean(axis=0)
        net = net + np.array(signed)
    if peak > HIDDEN * span:
        return f"near {checks.position(peak_place)} it has a peak between the nodes, which they do not show"
    # A velocity's integral is no amount of anything that a run adds up.
    lost = np.abs(net).sum() * (datum.kind != "velocity")
    if lost > NET_ERROR * max(amount, whole) or gross > GROSS_ERROR * whole:
        fraction = gross / max(whole, gross)
        return f"its integrals over the cells are off by {fraction:.0%}, most of all near {checks.position(place)}"
    return ""


def _peaks(seen: Floats, probed: Floats, nodes: Ints, count: int, least: float) -> Floats:
    """Return by how much each simplex's probes exceed all that is seen in it and in its neighbours."""
    tops, highest = seen.max(axis=1), probed.max(axis=1)
    if (highest - tops).max() > least:
        around = np.full((count, len(tops)), -np.inf)
        np.maximum.at(around, nodes, tops.T[:, None])
        tops = around[nodes].max(axis=1).T
        return (highest - tops).max(axis=0)
    return np.zeros(len(nodes))
