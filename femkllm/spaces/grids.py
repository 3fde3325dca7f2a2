"""Recognising meshes that fill a box, and those whose nodes are a grid."""

import math
from typing import NamedTuple

import numpy as np

from femkllm._support.types import Floats, Ints
from femkllm.mesh import Mesh
from femkllm.spaces.base import Space
from femkllm.spaces.periodic import AXES


class Grid(NamedTuple):
    lines: list[Floats]  # the coordinates along x, y and z
    nodes: Ints  # indexed by x, y and z, in that order


def fills_box(mesh: Mesh) -> bool:
    return math.isclose(mesh.volume, np.ptp(mesh.points, axis=0).prod(), rel_tol=1e-6)


def grid_of(mesh: Mesh) -> Grid | None:
    """Return the grid that the nodes make up, in whatever order they are, if there is one."""
    lines, places = [], []
    for along in mesh.points.T:
        values = np.unique(along)
        lines.append(values[np.diff(values, prepend=-np.inf) > 1e-9 * np.ptp(values)])
        places.append(np.searchsorted(lines[-1], along, side="right") - 1)
    if math.prod(map(len, lines)) != len(mesh.points) or not fills_box(mesh):
        return None
    nodes = np.full([len(line) for line in lines], -1)
    nodes[tuple(places)] = np.arange(len(mesh.points))
    return Grid(lines, nodes) if nodes.min() >= 0 else None


def periods(space: Space) -> Floats:
    """Return the period along each axis, or 0 where there is none."""
    axes = zip(AXES, space.points.T, strict=False)
    return np.array([np.ptp(along) if name in space.periodic else 0.0 for name, along in axes])


def wrapped(space: Space, points: Floats) -> Floats:
    """Return the points, with those beyond a periodic side brought back in."""
    if not space.periodic:
        return points
    period, low = periods(space), space.points.min(axis=0)
    beyond = (period > 0) & ((points < low) | (points > low + period))
    return np.where(beyond, low + (points - low) % np.where(period > 0, period, 1), points)
