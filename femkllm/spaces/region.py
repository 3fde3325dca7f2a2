"""What a space supplies for the bulk, or for a part of the boundary."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femkllm._support.types import Floats, Ints, Sparse
from femkllm.linalg.matrices import differences


@dataclass(eq=False)
class Quadrature:
    """The rule ∫f ≈ Σ weights f(points). Without an `interpolation` matrix, its points are the nodes."""

    weights: Floats
    locate: Callable[[], Floats]
    interpolation: Sparse | None = None

    @cached_property
    def points(self) -> Floats:
        return self.locate()

    def sample(self, u: Floats) -> Floats:
        """Return the values at the points of the function with the nodal values `u`."""
        return u if self.interpolation is None else self.interpolation @ u

    def load(self, samples: Floats) -> Floats:
        """Return the integrals of a function times each basis function."""
        weighted = self.weights * samples
        return weighted if self.interpolation is None else self.interpolation.T @ weighted


class Edges(NamedTuple):
    """∫ m |∇u|² as Σ (`means` m)ₖ (u[`ends`ₖ₁] − u[`ends`ₖ₀])², for m given by its nodal values."""

    ends: Ints
    means: Sparse


@dataclass(eq=False)
class Region:
    """Matrices on the degrees of freedom `dofs` of a space. The quadrature integrates `mass` exactly."""

    dofs: Ints
    mass: Sparse
    stiffness: Sparse
    quadrature: Quadrature
    locate: Callable[[], Floats]  # the dofs
    edges: Callable[[], Edges] | None = None  # unless an edge has the mean of the coefficient at its two ends

    @classmethod
    def lumped(
        cls,
        dofs: Ints,
        weights: Floats,
        stiffness: Sparse,
        locate: Callable[[], Floats],
        edges: Callable[[], Edges] | None = None,
    ) -> "Region":
        return cls(
            dofs, sparse.diags_array(weights, format="csr"), stiffness, Quadrature(weights, locate), locate, edges
        )

    @cached_property
    def weights(self) -> Floats:
        """The integral of each basis function."""
        return self.mass @ np.ones(len(self.dofs))

    @cached_property
    def nodal_rule(self) -> Quadrature:
        return Quadrature(self.weights, self.locate)

    def with_lumped_mass(self) -> "Region":
        return self.lumped(self.dofs, self.weights, self.stiffness, self.locate, self.edges)

    @cached_property
    def links(self) -> tuple[Ints, Floats]:
        """The pairs of dofs and the numbers c with uᵀAu = Σ c (uⱼ − uᵢ)².

        Differences keep the digits that the matrix would cancel, on stretched cells or in a nearly uniform field.
        """
        upper = sparse.triu(self.stiffness, k=1, format="coo")
        return np.column_stack(upper.coords).astype(np.uint32), -upper.data

    def variable_edges(self) -> Edges:
        if self.edges is not None:
            return self.edges()
        ends, couplings = self.links
        return Edges(ends, sparse.diags_array(couplings / 2) @ abs(differences(ends, len(self.dofs))))
