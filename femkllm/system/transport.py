"""How matter moves: the matrices of Bφ_t = f − Lw and Bᵀw = ∇E + g, and the loads f and g."""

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
        bulk = parts[0].region
        everywhere = np.arange(len(bulk.dofs))
        owned = [everywhere[part.where] if wall.dynamics.potential.own else everywhere[:0] for wall, part in walls]
        self.w_nodes: Ints = np.concatenate([everywhere, *owned])
        ends = np.cumsum([len(everywhere), *map(len, owned)])
        w_size = len(self.w_nodes)

        self.readouts = [selection(everywhere, w_size)]  # the matrices that take w to each part's chemical potential
        mobility, variation = layout.mobility
        terms = [Term(parts[0], Friction(Mix(1, 0), gradient=mobility, variation=variation), self.readouts[0])]
        self.rests = [np.ones(w_size)]
        self.places: list[Ints | slice] = [slice(None)]  # the nodes that each law's mass lies on
        for k, (wall, part) in enumerate(walls):
            own, dynamics = np.arange(ends[k], ends[k + 1]), wall.dynamics
            pickers = selection(everywhere[part.where], w_size), selection(own, w_size)
            self.readouts.append(_mixture(dynamics.potential, *pickers))
            terms += [Term(part, friction, _mixture(friction.of, *pickers)) for friction in dynamics.frictions]
            self.rests[0][own] = dynamics.rest
            if dynamics.closed:
                self.rests.append(pickers[1].T @ np.ones(len(own)))
                self.places.append(np.flatnonzero(np.isin(bulk.dofs, wall.dofs)))
        self.B = summed([out.T @ part.region.mass @ part.trace for out, part in zip(self.readouts, parts, strict=True)])
        self.dissipation = Dissipation(terms, share)
        self.L = self.dissipation.typical
        self.forced = any(part.density.source or part.density.mu_source for part in parts)

    @cached_property
    def masses(self) -> Floats:
        """This process's share of the integral of each unknown's basis function."""
        return self.B @ np.ones(self.B.shape[1])

    @cached_property
    def whole_masses(self) -> Floats:
        size = self.B.shape[1]
        return self._share.assembled(np.concatenate([np.zeros(size), self.masses]))[size:]

    def sources(self, t: float) -> tuple[Floats, Floats]:
        """Return the load vectors f and g."""
        return self._share.world.on_all(lambda: self._sources_here(t))  # A user's function may fail on one process.

    def _sources_here(self, t: float) -> tuple[Floats, Floats]:
        f, g = (np.zeros(size) for size in self.B.shape)
        for part, readout in zip(self._parts, self.readouts, strict=True):
            if part.density.source and len(part.region.dofs):
                f += readout.T @ part.load("source", part.density.source, t)
            if part.density.mu_source and len(part.region.dofs):
                g[part.where] += part.load("mu_source", part.density.mu_source, t)
        return f, g

    def node_sums(self, integrals: Floats) -> Floats:
        """Add up a vector of integrals like w over the unknowns of each node, and over the processes."""
        return self._share.assembled(np.asarray(np.bincount(self.w_nodes, integrals, self.B.shape[1]), dtype=float))


def _mixture(mix: Mix, bulk: Sparse, own: Sparse) -> Sparse:
    result = mix.bulk * bulk + mix.own * own if mix.own else mix.bulk * bulk
    result.eliminate_zeros()
    return result
