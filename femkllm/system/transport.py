"""How matter moves: the matrices of Bφ_t = f − Lw and Bᵀw = ∇E + g."""

from functools import cached_property

import numpy as np

from femkllm._support.types import Floats, Ints, Sparse
from femkllm.linalg.matrices import selection, summed
from femkllm.physics.walls import Friction, Mix
from femkllm.system.dissipation import Dissipation, Term
from femkllm.system.layout import Layout
from femkllm.system.parts import Part
from femkllm.system.share import Share


class Transport:
    """B and L, and the conservation laws: the vectors z in `rests` have Lz = 0, so that zᵀBφ is constant.

    Where mobilities vary, `L` is that of their typical values, and `dissipation` has the true one.
    """

    def __init__(self, layout: Layout, parts: list[Part], share: Share) -> None:
        self._layout, self._parts, self._share = layout, parts, share
        walls = list(zip(layout.walls, parts[1:], strict=True))
        size, everywhere = parts[0].trace.shape[1], np.arange(len(parts[0].region.dofs))
        owned = [np.arange(size)[part.where] if wall.dynamics.potential.own else everywhere[:0] for wall, part in walls]
        self.w_nodes: Ints = np.concatenate([everywhere, *owned])
        self.homes = np.arange(size)  # for each value of φ, the node whose unknowns carry its mass
        for wall, part in walls:
            if not wall.dynamics.potential.own:
                self.homes[part.where] = everywhere[part.under]
        ends = np.cumsum([len(everywhere), *map(len, owned)])
        w_size = len(self.w_nodes)

        self.readouts = [selection(everywhere, w_size)]  # the matrices that take w to each part's chemical potential
        mobility, variation = layout.mobility
        terms = [Term(parts[0], Friction(Mix(1, 0), gradient=mobility, variation=variation), self.readouts[0])]
        self.smooth = np.ones(w_size)  # the w at which nothing flows inside while μ = 1
        self.rests = [self.smooth]
        self.places: list[Ints | slice] = [slice(None)]  # the nodes that each law's mass lies on
        for k, (wall, part) in enumerate(walls):
            own, dynamics = np.arange(ends[k], ends[k + 1]), wall.dynamics
            pickers = selection(everywhere[part.under], w_size), selection(own, w_size)
            self.readouts.append(_mixture(dynamics.potential, *pickers))
            terms += [Term(part, friction, _mixture(friction.of, *pickers)) for friction in dynamics.frictions]
            self.smooth[own] = dynamics.rest
            if dynamics.closed:
                self.rests.append(pickers[1].T @ np.ones(len(own)))
                self.places.append(np.flatnonzero(np.isin(share.indices, wall.values)))
        self.B = summed([out.T @ part.region.mass @ part.trace for out, part in zip(self.readouts, parts, strict=True)])
        self.dissipation = Dissipation(terms, share)
        self.L = self.dissipation.typical
        if self.dissipation.has_reservoir:
            self.rests, self.places = self.rests[1:], self.places[1:]

    @cached_property
    def masses(self) -> Floats:
        """This process's share of the integral of each unknown's basis function."""
        return self.B @ np.ones(self.B.shape[1])

    @cached_property
    def whole_masses(self) -> Floats:
        size = self.B.shape[1]
        return self._share.assembled(np.concatenate([np.zeros(size), self.masses]))[size:]

    @cached_property
    def node_masses(self) -> Floats:
        """The mass that each value of φ moves with: that of its home."""
        return self.node_sums(self.masses)[self.homes]

    def node_sums(self, integrals: Floats) -> Floats:
        """Add up a vector of integrals like w over the unknowns of each node, and over the processes."""
        return self._share.assembled(np.asarray(np.bincount(self.w_nodes, integrals, self.B.shape[1]), dtype=float))


def _mixture(mix: Mix, bulk: Sparse, own: Sparse) -> Sparse:
    result = mix.bulk * bulk + mix.own * own if mix.own else mix.bulk * bulk
    result.eliminate_zeros()
    return result
