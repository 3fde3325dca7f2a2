"""What a space supplies for the bulk, or for a part of the boundary."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from femkllm._support.types import Floats, Ints, Sparse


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


@dataclass(eq=False)
class Region:
    """Matrices on the degrees of freedom `dofs` of a space. The quadrature integrates `mass` exactly."""

    dofs: Ints
    mass: Sparse
    stiffness: Sparse
    quadrature: Quadrature

    @classmethod
    def lumped(cls, dofs: Ints, weights: Floats, stiffness: Sparse, locate: Callable[[], Floats]) -> "Region":
        return cls(dofs, sparse.diags_array(weights, format="csr"), stiffness, Quadrature(weights, locate))

    @cached_property
    def weights(self) -> Floats:
        """The integral of each basis function."""
        return self.mass @ np.ones(len(self.dofs))
