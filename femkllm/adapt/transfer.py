"""Taking the solver's vectors from one refinement of a coarse mesh to another."""

from functools import cached_property

import numpy as np

from femkllm._support.types import Floats, Ints, Sparse
from femkllm.linalg.matrices import cell_rows, selection
from femkllm.spaces.adaptive import AdaptiveFEM
from femkllm.system import System
from femkllm.system.fields import Field
from femkllm.system.layout import PartLayout


class Transfer:
    """The first nodes of the new mesh are the nodes `kept` of the old one, and make up a mesh that both refine.

    At order 1, values stay at those nodes, and are interpolated between them. Above, each new node gets the value of
    the old polynomial. A φ that is `pure` keeps its value in place of its mass.
    """

    def __init__(self, old: System, new: System, kept: Ints, *, pure: bool = False) -> None:
        self._pure = pure
        self._old, self._new, before, after = old, new, old.space, new.space
        assert isinstance(before, AdaptiveFEM) and isinstance(after, AdaptiveFEM)
        mixes = [[part.dynamics.potential for part in system.parts] for system in (old, new)]
        assert mixes[0] == mixes[1], "A wall's unknown must not change with the mesh."
        self._matrices: dict[int, Sparse] = {}  # for each part that has a field
        matrix = _between_shared(before, after, kept) if after.order == 1 else None
        for k in {field.part for field in (*new.fields.evolving, *new.fields.potentials)}:
            was, part = old.layout.parts[k], new.layout.parts[k]
            rows = _located(before, after, part) if matrix is None else matrix[part.dofs] if part.is_wall else matrix
            self._matrices[k] = rows[:, was.dofs] if part.is_wall else rows  # A wall's node lies between that wall's.

    def _interpolated(self, vector: Floats, fields: list[Field]) -> Floats:
        return np.concatenate([self._matrices[field.part] @ vector[field.where] for field in fields])

    def values(self, v: Floats) -> Floats:
        """Interpolate a vector like φ."""
        return self._interpolated(v, self._old.fields.evolving)

    def potentials(self, w: Floats) -> Floats:
        """Interpolate a vector like w."""
        return self._interpolated(w, self._old.fields.potentials)

    def flow(self, flow: Floats) -> Floats:
        """Interpolate a velocity and a pressure. The next solve makes the first free of divergence again."""
        old, new = self._old.flow, self._new.flow
        assert old is not None and new is not None
        u, q = old.split(flow)
        return new.joined(self._of_velocity @ u, self._matrices[new.bulk.number] @ q)

    @cached_property
    def _of_velocity(self) -> Sparse:
        before, after = (system.layout.velocity_nodes for system in (self._old, self._new))
        assert before is not None and after is not None
        found = before.locate(after.points)
        return cell_rows(found.nodes, found.weights[:, None], len(before.points))

    def phi(self, phi: Floats) -> Floats:
        """Return φ with all its conserved masses, and inside the potentials' domains."""
        masses, found = self._new.masses, self.values(phi)
        return found if self._pure else masses.restored(found, found, self._old.masses.of(phi) - masses.of(found))

    def change(self, v: Floats) -> Floats:
        """Return a difference of two φ, with its masses."""
        masses, found = self._new.masses, self.values(v)
        return found + masses.shift(self._old.masses.of(v) - masses.of(found))


def _between_shared(before: AdaptiveFEM, after: AdaptiveFEM, kept: Ints) -> Sparse:
    shared = after.node_of_dof[after.node_of_dof < len(kept)]
    spread = selection(after.dof_of_node[: len(kept)], len(shared))
    staying = selection(before.dof_of_node[kept[shared]], len(before.node_of_dof))
    return after.forest.interpolation(np.arange(len(kept)))[after.node_of_dof] @ spread @ staying


def _located(before: AdaptiveFEM, after: AdaptiveFEM, part: PartLayout) -> Sparse:
    points = after.points[part.nodes(after)]
    found = before.locate(points, part.simplices(before) if part.is_wall else None)
    return cell_rows(before.dof_of_node[found.nodes], found.weights[:, None], len(before.node_of_dof))
