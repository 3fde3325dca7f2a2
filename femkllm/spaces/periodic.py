"""Gluing the opposite sides of a mesh."""

from typing import Any

import numpy as np

from femkllm._support import checks
from femkllm._support.errors import MeshError
from femkllm._support.types import Bools, Ints
from femkllm.mesh import Mesh, topology

AXES = ("x", "y", "z")
MATCH = 1e-4  # nodes match to this share of the smallest facet on their side


def check_directions(periodic: Any, dim: int) -> tuple[str, ...]:
    names = (periodic,) if isinstance(periodic, str) else checks.sequence("periodic", periodic)
    return tuple(sorted({checks.choice("periodic", name, AXES[:dim]) for name in names}))


def glue(mesh: Mesh, directions: tuple[str, ...]) -> tuple[Ints, Bools]:
    """Return the lowest node that each node is glued to, and which boundary facets are glued."""
    glued = np.zeros(len(mesh.boundary_facets), dtype=bool)
    if not directions:
        return np.arange(len(mesh.points)), glued
    pairs = []
    for name in directions:
        along = mesh.points[:, AXES.index(name)]
        low, high = (
            (np.abs(along - end) <= 1e-8 * np.ptp(along))[mesh.boundary_facets].all(axis=1)
            for end in (along.min(), along.max())
        )
        pairs.append(_match(mesh, name, mesh.boundary_facets[low], mesh.boundary_facets[high]))
        glued |= low | high
    return topology.lowest_linked(len(mesh.points), np.concatenate(pairs)), glued


def _match(mesh: Mesh, name: str, low: Ints, high: Ints) -> Ints:
    """Return the pairs of nodes that face each other across the direction `name`."""
    from scipy.spatial import KDTree

    def mismatch(cause: str) -> MeshError:
        return MeshError(
            f"The mesh cannot be periodic in {name}, as its opposite sides do not match: {cause}. Mesh both "
            "sides alike (in gmsh: Periodic Curve or Periodic Surface), or use Mesh.rectangle or Mesh.box."
        )

    if not len(low) or not len(high):
        raise mismatch(f"it has no flat side at its {'largest' if len(low) else 'smallest'} {name}")
    low_nodes, (high_nodes, high_facets) = np.unique(low), topology.renumber(high)
    if len(low_nodes) != len(high_nodes):
        raise mismatch(f"one has {len(low_nodes)} nodes and the other {len(high_nodes)}")
    across = np.delete(mesh.points, AXES.index(name), axis=1)
    distance, nearest = KDTree(across[low_nodes]).query(across[high_nodes])
    if distance.max() > MATCH * topology.diameters(mesh.points, low).min():
        raise mismatch(f"no node faces the one at {checks.position(mesh.points[high_nodes[distance.argmax()]])}")
    if len(low) != len(high) or not topology.contained(low_nodes[nearest][high_facets], low).all():
        raise mismatch("they have the same nodes, but not the same facets")
    return np.column_stack([low_nodes[nearest], high_nodes])
