"""The matrix L(φ) = Gᵀ diag(c) G of the dissipation wᵀLw: G takes w to its drops, and c are their conductances."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femkllm._support.types import Floats, Sparse
from femkllm.linalg.matrices import congruent, differences, summed, weighted
from femkllm.physics.walls import Friction
from femkllm.system.parts import Part
from femkllm.system.share import Share

LEAST_MOBILITY = 1e-12  # over the typical one: without any, a wall's μ_Γ would be undefined


class Term(NamedTuple):
    part: Part
    friction: Friction
    readout: Sparse  # takes w to the function that the friction is of

    def matrix(self) -> Sparse:
        region, friction = self.part.region, self.friction
        return congruent(self.readout, friction.gradient * region.stiffness + friction.value * region.mass)

    def drops(self) -> tuple[Sparse, Sparse | Floats]:
        """Return its rows of G, and its c; or, if that varies, the matrix that gives c from the nodal mobility."""
        region, friction, rule = self.part.region, self.friction, self.part.region.quadrature
        size = len(region.dofs)
        rows, means = (
            [sparse.csr_array((0, size))],
            [sparse.csr_array((0, size)) if friction.variation else np.zeros(0)],
        )
        if friction.gradient:
            ends, couplings = region.variable_edges() if friction.variation else region.links
            rows.append(differences(ends, size))
            means.append(friction.gradient * couplings)
        if friction.value:
            rows.append(sparse.eye_array(size, format="csr") if rule.interpolation is None else rule.interpolation)
            weights = friction.value * rule.weights
            means.append(sparse.diags_array(weights) @ rows[-1] if friction.variation else weights)
        joined = sparse.vstack(means, format="csr") if friction.variation else np.concatenate(means)
        return sparse.vstack(rows, format="csr") @ self.readout, joined


class Dissipation:
    def __init__(self, terms: list[Term], share: Share) -> None:
        self._terms, self._share = terms, share
        self.varies = any(term.friction.variation for term in terms)
        self.typical = summed([term.matrix() for term in terms])

    @cached_property
    def _drops(self) -> tuple[Sparse, Sparse, list[Sparse | Floats]]:
        rows, means = zip(*(term.drops() for term in self._terms), strict=True)
        G = sparse.vstack(rows, format="csr")
        return G, G.T, list(means)

    @cached_property
    def _constant(self) -> Floats:
        return np.concatenate(self._drops[2])

    def conductances(self, phi: Floats, *, strict: bool = False) -> Floats:
        """Return c."""
        if not self.varies:
            return self._constant

        def here() -> Floats:
            pieces = []
            for (part, friction, _), means in zip(self._terms, self._drops[2], strict=True):
                varied = friction.variation
                pieces.append(
                    means @ np.maximum(varied(phi[part.where], strict=strict), LEAST_MOBILITY) if varied else means
                )
            return np.concatenate(pieces)

        return self._share.world.on_all(here)

    def flow(self, conductances: Floats, w: Floats) -> Floats:
        """Return Lw. What leaves one node enters another exactly, which the assembled matrix would miss by rounding."""
        G, transposed, _ = self._drops
        return transposed @ (conductances * (G @ w))

    def rate(self, conductances: Floats, w: Floats) -> float:
        """Return wᵀLw."""
        return max(0.0, self._share.inner(conductances, (self._drops[0] @ w) ** 2))

    def matrix(self, conductances: Floats) -> Sparse:
        return weighted(self._drops[0], conductances) if self.varies else self.typical

    def diagonal(self, matrix: Sparse) -> Floats:
        return matrix.diagonal() if self.varies else self._typical_diagonal

    @cached_property
    def _typical_diagonal(self) -> Floats:
        return self.typical.diagonal()

    def pattern(self) -> Sparse:
        """Return a matrix with an entry wherever L can have one."""
        return weighted(abs(self._drops[0]), np.ones(self._drops[0].shape[0])) if self.varies else self.typical
