"""Finite differences on a rectangle or a box, built from stencils."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from femkllm._support import checks
from femkllm._support.types import Floats, Ints, Sparse
from femkllm.linalg.matrices import differences, selection, weighted
from femkllm.mesh import Mesh, topology
from femkllm.mesh.structured import grid_shape
from femkllm.spaces.base import Space
from femkllm.spaces.region import Region


class FDM(Space):
    """The five-point stencil on [0, size[0]] × [0, size[1]], or seven points on a box; on walls, two fewer.

    Eliminating the ghost values and weighting each equation by the trapezoid rule makes the system
    symmetric. A wall runs through the corners and over the edges. The nodes are those of `Mesh.rectangle` or
    `Mesh.box`, whose cells serve only to draw and measure the fields.
    """

    def __init__(self, size: Sequence[float], cells: Sequence[int], *, periodic: Sequence[str] = ()) -> None:
        dim = 3 if len(checks.sequence("size", size)) == 3 else 2
        self.size, self.cells = grid_shape(size, cells, dim)
        super().__init__((Mesh.box if dim == 3 else Mesh.rectangle)(self.size, self.cells), periodic)

    def __repr__(self) -> str:
        return f"FDM({self.size}, {self.cells}, periodic={self.periodic})"

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"size": self.size, "cells": self.cells, "periodic": list(self.periodic)}, {}

    @classmethod
    def from_stored(cls, data: dict[str, Any], arrays: dict[str, Any]) -> Self:
        return cls(data["size"], data["cells"], periodic=data["periodic"])

    @cached_property
    def bulk(self) -> Region:
        weights: Any = np.ones(1)
        stencil = sparse.csr_array((1, 1))
        for length, n in zip(self.size, self.cells, strict=True):
            links = np.column_stack([np.arange(n), np.arange(1, n + 1)])
            along, second = _linked(links, np.full(n, length / n), np.full(n, n / length), n + 1)
            stencil = sparse.kron(sparse.diags_array(along), stencil, "csr")
            stencil += sparse.kron(second, sparse.diags_array(weights), "csr")
            weights = np.kron(along, weights)
        dofs = np.arange(len(self.node_of_dof))
        unwrap = selection(self.dof_of_node, len(dofs))
        stiffness = (unwrap.T @ stencil @ unwrap).tocsr()
        return Region.lumped(dofs, unwrap.T @ weights, stiffness, lambda: self.points[self.node_of_dof])

    def region(self, simplices: Ints) -> Region:
        links, sizes = simplices, topology.measures(self.points, simplices)
        if self.mesh.dim == 3:
            # Each triangle is half of a square. It stands for its two legs, and the strips beside them.
            sides = simplices[:, [(0, 1), (1, 2), (2, 0)]]
            legs = np.count_nonzero(np.diff(self.points[sides], axis=2)[:, :, 0], axis=2) == 1
            links, sizes = sides[legs], np.repeat(sizes, 2)
        lengths = topology.measures(self.points, links)
        dofs, links = topology.renumber(self.dof_of_node[links])
        weights, stiffness = _linked(links, sizes / (self.mesh.dim - 1), sizes / lengths**2, len(dofs))
        return Region.lumped(dofs, weights, stiffness, lambda: self.points[self.node_of_dof[dofs]])


def _linked(links: Ints, sizes: Floats, couplings: Floats, size: int) -> tuple[Floats, Sparse]:
    """Return the trapezoid weights, and those times the negative second difference, of linked nodes."""
    weights = np.bincount(links.ravel(), np.repeat(sizes / 2, 2), size).astype(float)
    return weights, weighted(differences(links, size), couplings)
