"""Taking the solver's vectors from one refinement of a coarse mesh to another."""

from functools import cached_property

import numpy as np

from femkllm._support.types import Floats, Ints
from femkllm.linalg.matrices import selection
from femkllm.spaces.adaptive import AdaptiveFEM
from femkllm.system.bounds import Bounds
from femkllm.system.masses import Masses
from femkllm.system.system import System


class Transfer:
    """The first nodes of the new mesh are the nodes `kept` of the old one, and make up a mesh that both refine.

    Values stay at those nodes, and are interpolated between them. This is the one place that knows which entries of
    φ and w belong to which region.
    """

    def __init__(self, old: System, new: System, kept: Ints) -> None:
        self.old, self.new = old, new
        before, after = old.layout.space, new.layout.space
        assert isinstance(before, AdaptiveFEM) and isinstance(after, AdaptiveFEM)
        shared = after.node_of_dof[after.node_of_dof < len(kept)]
        spread = selection(after.dof_of_node[: len(kept)], len(shared))
        staying = selection(before.dof_of_node[kept[shared]], len(before.node_of_dof))
        self._matrix = after._forest.interpolation(np.arange(len(kept)))[after.node_of_dof] @ spread @ staying

    def _interpolated(self, values: Floats, old_dofs: Ints, new_dofs: Ints) -> Floats:
        whole = np.zeros(self._matrix.shape[1])
        whole[old_dofs] = values  # A node of a wall lies between nodes of that wall, so the zeros do no harm.
        return (self._matrix @ whole)[new_dofs]

    def values(self, v: Floats) -> Floats:
        """Interpolate a vector like φ."""
        found = np.empty(self.new.size)
        for old, new in zip(self.old.parts, self.new.parts, strict=True):
            found[new.where] = self._interpolated(v[old.where], old.region.dofs, new.region.dofs)
        return found

    def potentials(self, w: Floats) -> Floats:
        """Interpolate a vector like w."""
        old_dofs, new_dofs = (system.parts[0].region.dofs for system in (self.old, self.new))
        pieces = [self._interpolated(w[: len(old_dofs)], old_dofs, new_dofs)]
        for old, new in zip(self.old.layout.walls, self.new.layout.walls, strict=True):
            assert old.dynamics.potential == new.dynamics.potential, "A wall's unknown must not change with the mesh."
            if old.dynamics.potential.own:
                pieces.append(self._interpolated(w[old.first_unknown :][: len(old.dofs)], old.dofs, new.dofs))
        return np.concatenate(pieces)

    @cached_property
    def _masses(self) -> tuple[Masses, Masses]:
        return Masses(self.old, Bounds(self.old)), Masses(self.new, Bounds(self.new))

    def phi(self, phi: Floats) -> Floats:
        """Return φ with all its conserved masses, and inside the potentials' domains.

        Dropping nodes, or rounding a boundary, changes a mass by O(h²). One shift for each law makes up for that:
        putting it back node by node would sharpen every bump, and change the energy far more.
        """
        (before, after), found = self._masses, self.values(phi)
        return after.restored(found, found, before.of(phi) - after.of(found))

    def change(self, v: Floats) -> Floats:
        """Return a difference of two φ, with its masses."""
        (before, after), found = self._masses, self.values(v)
        return found + after._places @ (after._corrector @ (before.of(v) - after.of(found)))
