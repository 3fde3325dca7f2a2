"""The energy E of the bulk and the walls together, with its gradient and its Hessian."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from femkllm._support.types import Floats, Sparse
from femkllm.linalg.matrices import congruent, diagonal_matrix, summed
from femkllm.linalg.vectors import dot
from femkllm.system.parts import Part
from femkllm.system.share import Share

# What is measured of each part. The first two add up over processes, and the others take the maximum.
ENERGY, MASS, MINUS_MIN, MAX = range(4)


class Energy:
    def __init__(self, parts: list[Part], share: Share) -> None:
        self._parts, self._share = parts, share
        # For each wall with a ψ of its own: its number, the matrix of αψ − φ, and that of the energy of this jump.
        self._couplings = [
            (k, coupling.alpha * part.trace - part.beneath, coupling.stiffness * part.region.mass)
            for k, part in enumerate(parts)
            if (coupling := part.density.coupling) and coupling.stiffness
        ]
        self.sizes = share.total(np.array([part.region.weights.sum() for part in parts]))

    def evaluate(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return ∇E(φ), and the energy, mass and extremes of each part."""
        gradient, measures = self._share.world.on_all(lambda: self._evaluate_here(phi))
        return gradient, self._share.combined(measures, MINUS_MIN)

    def gradient(self, phi: Floats) -> Floats:
        return self._share.world.on_all(lambda: self._evaluate_here(phi))[0]

    def _evaluate_here(self, phi: Floats) -> tuple[Floats, Floats]:
        bulk, *walls = self._parts
        gradient, in_bulk = bulk.evaluate(phi[bulk.where])
        if len(gradient) < len(phi):
            gradient = np.concatenate([gradient, np.zeros(len(phi) - len(gradient))])
        rows = [in_bulk]
        for part in walls:
            share, on_wall = part.evaluate(phi[part.where])
            gradient[part.where] += share
            rows.append(on_wall)
        measures = np.array(rows)
        for k, part in enumerate(self._parts):
            if part.field is not None:
                gradient[part.where] += part.field
                measures[k, ENERGY] += dot(part.field, phi[part.where])
        for k, jumps, form in self._couplings:
            jump = jumps @ phi
            gradient += jumps.T @ (force := form @ jump)
            measures[k, ENERGY] += dot(jump, force) / 2
        return gradient, measures

    def curvatures(self, phi: Floats) -> list[Floats]:
        """Return each part's weight × F'' at the points of its rule."""
        return self._share.world.on_all(lambda: [part.curvature(phi[part.where]) for part in self._parts])

    def concavity(self, curvatures: Sequence[Floats]) -> list[float]:
        """Return the integral of each part's negative curvature, without which nothing can grow."""
        sums = [-dot(part.rule.weights, np.minimum(c, 0)) for part, c in zip(self._parts, curvatures, strict=True)]
        return self._share.total(np.array(sums)).tolist()

    def curvature_matrix(self, curvatures: Sequence[float | Floats]) -> Sparse:
        """Return H − `stiffness` = Σ Tᵀ cM T, where each part's curvature c stands for its weight × F''."""
        diagonal, others = np.zeros(self.stiffness.shape[0]), []
        for part, curvature in zip(self._parts, curvatures, strict=True):
            if part.region.quadrature.interpolation is None:
                diagonal[part.where] += curvature * part.region.weights
            else:
                others.append(part.spread(part.weighted_mass(curvature)))
        return summed([diagonal_matrix(diagonal), *others])

    @cached_property
    def stiffness(self) -> Sparse:
        """The part of H that comes from the gradients and the couplings."""
        forms = [part.spread(part.density.gradient * part.region.stiffness) for part in self._parts[::-1]]
        return summed([*(congruent(jumps, form) for _, jumps, form in self._couplings), *forms])

    def hessian_times(self, curvatures: Sequence[Floats], v: Floats) -> Floats:
        product = self.stiffness @ v
        for part, curvature in zip(self._parts, curvatures, strict=True):
            product[part.where] += part.rule.load(curvature * part.rule.sample(v[part.where]))
        return product

    def convex_weights(self, curvatures: Sequence[Floats]) -> Floats:
        """Return the lumped share of the positive curvatures in H."""
        diagonal = np.zeros(len(self.gradient_diagonal))
        for part, curvature in zip(self._parts, curvatures, strict=True):
            diagonal[part.where] += part.rule.load(np.maximum(curvature, 0))
        return diagonal

    @cached_property
    def gradient_diagonal(self) -> Floats:
        return self.stiffness.diagonal()

    @cached_property
    def least_diagonal(self) -> Floats:
        """A trace of stiffness for a wall's own ψ, which may have none."""
        own = [1e-6 * (part.density.usual_curvature() or 1.0) * bool(part.density.coupling) for part in self._parts]
        return self.convex_weights(
            [np.full(len(part.rule.weights), c) for part, c in zip(self._parts, own, strict=True)]
        )

    def curvature_bounds(self) -> tuple[float, ...]:
        """Return max F''/ε, and max G''/δ for each wall: what stabilisation is measured against."""
        return tuple(part.density.weight * max(part.density.potential.max_curvature or 0, 0) for part in self._parts)

    def rose(self, old: float, new: float, rounding: float = 1e-10) -> bool:
        """Tell whether the energy rose by more than `rounding` times the size of the terms that make it up."""
        return new > old and new - old > rounding * (abs(old) + self._scale)

    @cached_property
    def _scale(self) -> float:
        densities = [part.density for part in self._parts]
        fields = [
            np.abs(p.field).sum() * np.abs(p.density.potential.span).max() for p in self._parts if p.field is not None
        ]
        of_fields = float(self._share.total(np.array(sum(fields), dtype=float)))
        return dot(self.sizes, np.array([d.weight * d.potential.magnitude for d in densities])) + of_fields
