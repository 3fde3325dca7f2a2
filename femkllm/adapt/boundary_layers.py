"""Finding the boundary layers that cells are too wide to show.

In a cell of the width w, a layer of the thickness λ moves the boundary's node by λ/w of its true height, and takes
(w/λ)² times as long to do so. So φ shows no curvature there. But the boundary's conditions leave a residual, which can
be read from the discrete equations at its nodes:

- (F′(φ) − μ)/κ is the discrete Laplacian of φ, with the slope ∂ₙφ that is missing spread over w/2. That slope
  belongs to a layer of the thickness λ = √(κ/F″).
- At an open wall, φ_t/(m F″) is the curvature that φ would need to carry the flux away.
"""

import math

import numpy as np

from femkllm._support.types import Floats
from femkllm.adapt.sizing import SLACK, Gauge
from femkllm.linalg.vectors import dot
from femkllm.schemes.base import MARGIN
from femkllm.system import System, TimeLevel

# Times half the range of φ, and times (h/ℓ)^(order + 1): the height of a layer that may be left out. It is about the
# error inside an interface, and was not tuned. Less costs nodes along whole walls.
LOWEST = 0.04


class BoundaryLayers:
    """Measures them on the mesh of the bulk's gauge."""

    def __init__(self, system: System, gauge: Gauge) -> None:
        space, self._system, self._gauge = system.space, system, gauge
        rows = np.zeros(0, dtype=int) if space.is_closed else space.facets(None)
        self._dofs = np.unique(space.dof_of_node[space.nodes_of(space.mesh.boundary_facets[rows])])
        opened = [part.region.dofs for part in system.parts if part.dynamics.is_open]
        self._is_open = np.isin(self._dofs, np.concatenate([self._dofs[:0], *opened]))
        self._x, self._widths = space.points[space.node_of_dof[self._dofs]].T, gauge.around[self._dofs]
        self._phi, self._mu = system.bulk.indices[self._dofs], system.bulk.mu[self._dofs]
        self._has_open = bool(opened)
        self._diffusivity = system.layout.mobility.typical * system.bulk.density.usual_curvature()

    def needs(self, level: TimeLevel, contrast: float) -> Floats:
        """Return the width that each dof needs, which may be less than h."""
        needs = np.full(len(self._gauge.around), np.inf)
        needs[self._dofs] = self._at_boundary(level, contrast)
        return needs

    def excess(self, level: TimeLevel, contrast: float) -> float:
        """Return by what factor the cells around the worst node are too wide."""
        allowed = np.maximum(SLACK * self._at_boundary(level, contrast), self._gauge.scale.h)
        return float((self._widths / allowed).max(initial=0.0))

    def _at_boundary(self, level: TimeLevel, contrast: float) -> Floats:
        bulk, scale, dofs, half = self._system.bulk, self._gauge.scale, self._dofs, self._widths / 2
        density, allowance = bulk.density, scale.allowance(contrast)
        if not len(dofs):
            return half
        phi, lowest = level.phi[self._phi], LOWEST * contrast * scale.fineness ** (scale.order + 1)
        with np.errstate(all="ignore"):  # A given function may be singular at a node, which then has no need.
            force = density.weight * density.potential.evaluate(phi)[1] - level.w[self._mu]
            if density.field:
                force += density.field(self._x.copy())
            if density.mu_source:  # A step that ends at a jump has felt the value from before it.
                force += density.mu_source(self._x.copy(), level.t - MARGIN * math.ulp(level.t) * bool(level.dt))
            curvature = np.abs(force) / density.gradient
            thickness = np.sqrt(density.gradient / np.abs(density.weight * density.potential.curvature(phi)))
            heights = curvature * half * np.minimum(half, thickness)
            matter = (heights > lowest) & np.isfinite(heights)
            needs = np.where(matter, np.minimum(2 * thickness, np.sqrt(allowance / curvature)), np.inf)
            if level.dt and self._has_open:
                change, weights = level.change[bulk.where], bulk.region.weights
                rates = self._is_open * np.abs(change[dofs] - dot(weights, change) / weights.sum()) / level.dt
                needs = np.fmin(needs, np.sqrt(allowance * self._diffusivity / rates))
        return needs
