"""The discrete energy of the bulk or of one wall, with its gradient."""

import numpy as np
from scipy import sparse

from femkllm._support import checks
from femkllm._support.types import Floats, Ints, Source
from femkllm.linalg.matrices import selection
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

    def evaluate(self, u: Floats) -> tuple[Floats, tuple[float, ...]]:
        """Return the gradient of the part's energy by its own values `u`, and what is measured of it."""
        if not len(u):
            return u, (0, 0, -np.inf, -np.inf)
        region, density = self.region, self.density
        values, slopes = density.potential.evaluate(region.quadrature.sample(u))
        # A nearly uniform field would lose its gradient to rounding if the constant stayed in.
        variation = u - u[0]
        flux = density.gradient * (region.stiffness @ variation)
        energy = dot(variation, flux) / 2 + density.weight * dot(region.quadrature.weights, values)
        flux += density.weight * region.quadrature.load(slopes)
        return flux, (energy, dot(region.weights, u), -u.min(), u.max())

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
        potential, matrix = density.potential, sparse.triu(region.stiffness, k=1, format="coo")
        assert isinstance(potential, Polynomial)
        coefficients = np.pad(potential.coefficients, (0, 5 - len(potential.coefficients)))
        self._parameters = np.array([density.weight, *potential.interval, *coefficients])
        self._edges = np.column_stack(matrix.coords).astype(np.uint32), density.gradient * matrix.data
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
