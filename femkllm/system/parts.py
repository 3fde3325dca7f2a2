"""The discrete energy of the bulk or of one wall, with its gradient."""

from functools import cached_property

import numpy as np
from scipy import sparse

from femkllm._support import checks
from femkllm._support.types import Floats, Ints, Source, Sparse
from femkllm.linalg.matrices import differences, selection, weighted
from femkllm.linalg.vectors import dot
from femkllm.physics.potentials import Polynomial
from femkllm.physics.walls import Density
from femkllm.spaces.region import Region


class Part:
    """E(u) = gradient/2 uᵀAu + weight Σ ωₖ F(uₖ) on a region whose values are φ[`where`]."""

    def __init__(self, name: str, density: Density, region: Region, where: Ints | slice, size: int) -> None:
        self.name = name
        self.density = density
        self.region = region
        self.where = where
        self.trace = selection(np.arange(size)[where], size)  # the matrix that takes φ to those values
        # Only at the nodes can a potential keep the nodal values inside its domain.
        self.rule = region.nodal_rule if density.potential.domain else region.quadrature

    def evaluate(self, u: Floats) -> tuple[Floats, tuple[float, ...]]:
        """Return the gradient of the part's energy by its own values `u`, and what is measured of it."""
        if not len(u):
            return u, (0, 0, -np.inf, -np.inf)
        density, rule, (differences, transposed) = self.density, self.rule, self._differences
        values, slopes = density.potential.evaluate(rule.sample(u))
        rises = differences @ u
        flows = density.gradient * self.region.links[1] * rises
        energy = dot(rises, flows) / 2 + density.weight * dot(rule.weights, values)
        gradient = transposed @ flows + density.weight * rule.load(slopes)
        return gradient, (energy, dot(self.region.weights, u), -u.min(), u.max())

    @cached_property
    def _differences(self) -> tuple[Sparse, Sparse]:
        matrix = differences(self.region.links[0], len(self.region.dofs))
        return matrix, matrix.T

    def curvature(self, u: Floats) -> Floats:
        """Return weight × F'' at the points of the rule."""
        return self.density.weight * self.density.potential.curvature(self.rule.sample(u)) if len(u) else u

    def weighted_mass(self, factor: float | Floats) -> Sparse:
        """Return the matrix of ∫ factor u v, for a number or for values at the points of the rule."""
        if np.ndim(factor) == 0:
            return factor * self.region.mass
        weights, interpolation = self.rule.weights * factor, self.rule.interpolation
        return sparse.diags_array(weights, format="csr") if interpolation is None else weighted(interpolation, weights)

    def load(self, name: str, source: Source, t: float) -> Floats:
        """Return the integrals of a source term times each basis function."""
        rule = self.region.quadrature
        values = source(rule.points.T.copy(), t)
        return rule.load(checks.field(f"The {name} of {self.name} at t = {t:g}", values, rule.points))


class FusedPart(Part):
    """The same in two compiled passes, for the common case: lumped masses and a quartic potential."""

    def __init__(self, name: str, density: Density, region: Region, where: Ints | slice, size: int) -> None:
        from femkllm._support.jit import announcing_compilation
        from femkllm.system import energy_kernels

        super().__init__(name, density, region, where, size)
        potential, (ends, couplings) = density.potential, region.links
        assert isinstance(potential, Polynomial)
        coefficients = np.pad(potential.coefficients, (0, 5 - len(potential.coefficients)))
        self._parameters = np.array([density.weight, *potential.interval, *coefficients])
        self._edges = ends, -density.gradient * couplings
        self._kernel = energy_kernels.lumped_quartic
        with announcing_compilation():
            self.evaluate(np.zeros(len(region.dofs)))

    @staticmethod
    def fits(density: Density, region: Region) -> bool:
        quartic = isinstance(density.potential, Polynomial) and len(density.potential.coefficients) <= 5
        return quartic and region.quadrature.interpolation is None and len(region.dofs) > 0

    def evaluate(self, u: Floats) -> tuple[Floats, tuple[float, ...]]:
        gradient = np.empty(len(u))
        return gradient, self._kernel(u, *self._edges, self.region.weights, self._parameters, gradient)
