"""The discrete energy of the bulk or of one wall, with its gradient."""

import numpy as np

from femkllm import _checks
from femkllm._types import Floats, Ints, Source
from femkllm.spaces.region import Region, dot
from femkllm.walls import Density

# What is measured of each part. The first two add up over processes, and the others take the maximum.
ENERGY, MASS, MINUS_MIN, MAX = range(4)


class Part:
    """E(u) = gradient/2 uᵀAu + weight Σ ωₖ F(uₖ) on a region whose values are φ[`where`]."""

    def __init__(self, name: str, density: Density, region: Region, where: Ints | slice) -> None:
        self.name = name
        self.density = density
        self.region = region
        self.where = where

    def evaluate(self, phi: Floats, gradient: Floats, measures: Floats) -> None:
        """Add the part's share of ∇E to `gradient`, and fill `measures`."""
        u, region, density = phi[self.where], self.region, self.density
        if not len(u):
            measures[:] = 0, 0, -np.inf, -np.inf
            return
        values, slopes = density.potential.evaluate(region.quadrature.sample(u))
        # A nearly uniform field would lose its gradient to rounding if the constant stayed in.
        variation = u - u[0]
        flux = density.gradient * (region.stiffness @ variation)
        gradient[self.where] += flux + density.weight * region.quadrature.load(slopes)
        energy = dot(variation, flux) / 2 + density.weight * dot(region.quadrature.weights, values)
        measures[:] = energy, dot(region.weights, u), -u.min(), u.max()

    def load(self, name: str, source: Source, t: float) -> Floats:
        """Return the integrals of a source term times each basis function."""
        rule = self.region.quadrature
        values = source(rule.points.T.copy(), t)
        return rule.load(_checks.field(f"The {name} of {self.name} at t = {t:g}", values, rule.points))
