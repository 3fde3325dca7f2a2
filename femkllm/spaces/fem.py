"""P1 finite elements in the bulk and on the boundary facets."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from femkllm._support import checks
from femkllm._support.types import Floats, Ints, Sparse
from femkllm.mesh import Mesh, topology
from femkllm.mesh.cleaning import CleanMesh
from femkllm.spaces.base import Space
from femkllm.spaces.region import Edges, Quadrature, Region


class FEM(Space):
    """Continuous piecewise linear functions on a mesh.

    With `mass="lumped"` the potential is taken at the nodes. With `mass="consistent"`, F and F' are
    integrated by the rule of degree two that also gives the mass matrix. The energy law is exact in both.
    """

    def __init__(self, mesh: Mesh, *, mass: str = "lumped", periodic: Sequence[str] = ()) -> None:
        checks.instance("mesh", mesh, Mesh, "Mesh.read('part.msh') or Mesh.from_skfem(mesh)")
        self.mass = checks.choice("mass", mass, ("lumped", "consistent"))
        super().__init__(mesh, periodic)

    def __repr__(self) -> str:
        return f"FEM({self.mesh!r}, mass={self.mass!r}, periodic={self.periodic})"

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        mesh = self.mesh
        arrays = {name: getattr(mesh, name) for name in ("points", "cells", "boundary_facets", "original_nodes")}
        arrays |= {f"boundary_{k}": facets for k, facets in enumerate(mesh.boundaries.values())}
        data = {"mass": self.mass, "periodic": list(self.periodic), "boundaries": list(mesh.boundaries)}
        return {**data, "spheres": mesh._data.spheres}, arrays

    @classmethod
    def from_stored(cls, data: dict[str, Any], arrays: dict[str, Any]) -> Self:
        named = {name: arrays[f"boundary_{k}"] for k, name in enumerate(data["boundaries"])}
        # The mesh is not cleaned again: that could reorder its facets, and so change the rounding.
        mesh = CleanMesh(arrays["points"], arrays["cells"], arrays["boundary_facets"], named, arrays["original_nodes"])
        mesh = replace(mesh, spheres=tuple(map(tuple, data.get("spheres", ()))))
        return cls(Mesh._of(mesh), mass=data["mass"], periodic=data["periodic"])

    @cached_property
    def bulk(self) -> Region:
        return self.region(self.mesh.cells)

    def region(self, simplices: Ints) -> Region:
        """Assemble on any cells or facets of the mesh."""
        from femkllm.spaces import forms  # Finite differences do without scikit-fem.

        points, node_of_dof = self.points, self.node_of_dof
        dofs, local = topology.renumber(self.dof_of_node[simplices] if self.periodic else simplices)
        stiffness, sizes = forms.stiffness(points, simplices, local, len(dofs))
        corners = simplices.shape[1]
        numbered = self.dof_of_node

        def edges() -> Edges:
            return forms.edges(points, simplices, np.searchsorted(dofs, numbered[simplices]), len(dofs))

        if self.mass == "lumped":
            weights = np.zeros(len(dofs))
            for column in local.T:
                weights += np.bincount(column, sizes / corners, len(dofs))
            return Region.lumped(dofs, weights, stiffness, lambda: points[node_of_dof[dofs]], edges)
        shapes, shares = forms.quadrature(corners)
        weights = np.outer(sizes, shares).ravel()
        interpolation = _interpolation(local, shapes, len(dofs))
        mass = (interpolation.T @ (sparse.diags_array(weights) @ interpolation)).tocsr()
        rule = Quadrature(weights, lambda: _interpolation(simplices, shapes, len(points)) @ points, interpolation)
        return Region(dofs, mass, stiffness, rule, lambda: points[node_of_dof[dofs]], edges)


def _interpolation(simplices: Ints, shapes: Floats, size: int) -> Sparse:
    """Return the matrix from nodal values to those at points with the barycentric coordinates `shapes`."""
    columns = np.repeat(simplices, len(shapes), axis=0)
    starts = np.arange(0, columns.size + 1, simplices.shape[1], dtype=np.int32 if columns.size < 2**31 else np.int64)
    return sparse.csr_array((np.tile(shapes.ravel(), len(simplices)), columns.ravel(), starts), (len(columns), size))
