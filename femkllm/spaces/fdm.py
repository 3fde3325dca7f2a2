"""Finite differences on a rectangle, built from stencils."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from femkllm._support.types import Floats, Ints, Sparse
from femkllm.linalg.matrices import selection
from femkllm.mesh import Mesh, topology
from femkllm.mesh.structured import grid_shape
from femkllm.spaces.base import Space
from femkllm.spaces.region import Region


class FDM(Space):
    """The five-point stencil on [0, size[0]] × [0, size[1]], and the three-point one along the walls.

    Eliminating the ghost values and weighting each equation by the trapezoid rule makes the system
    symmetric. A wall runs through the corners as one chain. The nodes are those of `Mesh.rectangle`,
    whose triangles serve only to draw the fields.
    """

    def __init__(self, size: Sequence[float], cells: Sequence[int], *, periodic: Sequence[str] = ()) -> None:
        self.size, self.cells = grid_shape(size, cells, 2)
        super().__init__(Mesh.rectangle(self.size, self.cells), periodic)

    def __repr__(self) -> str:
        return f"FDM({self.size}, {self.cells}, periodic={self.periodic})"

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"size": self.size, "cells": self.cells, "periodic": list(self.periodic)}, {}

    @classmethod
    def from_stored(cls, data: dict[str, Any], arrays: dict[str, Any]) -> Self:
        return cls(data["size"], data["cells"], periodic=data["periodic"])

    @cached_property
    def bulk(self) -> Region:
        (wx, ax), (wy, ay) = (
            _chain(np.column_stack([np.arange(n), np.arange(1, n + 1)]), np.full(n, length / n), n + 1)
            for length, n in zip(self.size, self.cells, strict=True)
        )
        stencil = sparse.kron(sparse.diags_array(wy), ax, "csr") + sparse.kron(ay, sparse.diags_array(wx), "csr")
        dofs = np.arange(len(self.node_of_dof))
        unwrap = selection(self.dof_of_node, len(dofs))
        stiffness = (unwrap.T @ stencil @ unwrap).tocsr()
        return Region.lumped(dofs, unwrap.T @ np.kron(wy, wx), stiffness, lambda: self.points[self.node_of_dof])

    def region(self, simplices: Ints) -> Region:
        dofs, links = topology.renumber(self.dof_of_node[simplices])
        weights, stiffness = _chain(links, topology.measures(self.points, simplices), len(dofs))
        return Region.lumped(dofs, weights, stiffness, lambda: self.points[self.node_of_dof[dofs]])


def _chain(links: Ints, lengths: Floats, size: int) -> tuple[Floats, Sparse]:
    """Return the trapezoid weights, and those times the negative second difference, of linked nodes."""
    difference = selection(links[:, 1], size) - selection(links[:, 0], size)
    weights = np.bincount(links.ravel(), np.repeat(lengths / 2, 2), size).astype(float)
    return weights, (difference.T @ sparse.diags_array(1 / lengths) @ difference).tocsr()
