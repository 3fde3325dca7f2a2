"""A prescribed flow, as the load ∫ u v·∇N of each basis function N, which carries nothing through the boundary.

The volume fluxes into a node add up to the mesh's error even if v is incompressible, which would drive a pure phase
out of its well. So those of such a v are projected: they lose the gradient of a discrete pressure (Chorin, Math.
Comp. 22, 1968).
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from femkllm._support import checks
from femkllm._support.errors import ArgumentError, warn
from femkllm._support.types import Floats
from femkllm.parallel.partition import Partition
from femkllm.spaces import Space
from femkllm.spaces.simplices import tangent_projectors
from femkllm.system.divergence import CROSSING, DivergenceTest, boundary_tilts
from femkllm.system.parts import Part
from femkllm.system.volume_fluxes import EdgeFluxes, PointFluxes

PECLET = 2.0  # beyond which central differences wiggle
FASTER, RECHECK = 1.2, 50  # The warnings are checked again once a flow is that much faster, or after so many times.
ROUNDING = 1e-14  # of the largest flux: a sum of fluxes that needs no projection


class Flow:
    """The checks look at the nodes alone, and so at the `linear` space of any order."""

    def __init__(self, part: Part, space: Space, partition: Partition) -> None:
        self._part, self._space, self._partition = part, space, partition
        self._simplices = part.layout.simplices(space.linear)[part.rows]
        self._t, self._velocity = math.nan, np.zeros((0, 0))
        self._checked_speed, self._calls, self._warned = 0.0, 0, set[str]()
        self._fluxes, self._incompressible = np.zeros(0), False

    @cached_property
    def _edges(self) -> EdgeFluxes:
        region = self._part.region
        return EdgeFluxes(region if region.order == 1 else self._space.linear.region(self._simplices))

    @cached_property
    def _carrier(self) -> EdgeFluxes | PointFluxes:
        return self._edges if self._part.region.order == 1 else PointFluxes(self._part.region)

    def load(self, phi: Floats, t: float, *, projected: bool) -> Floats:
        """Return the load at that time. All processes must call this together."""
        carrier, u = self._carrier, phi[self._part.where]
        if projected:
            self._move_to(t)
        fluxes = self._fluxes if projected else carrier.of(self._at(carrier.points, t))
        if projected and self._incompressible:  # A constant makes no load, and without it not even a rounding error.
            u = u - self._partition.largest(u.max(initial=-np.inf))[0]
        return carrier.differences.T @ (fluxes * carrier.means(u))

    def _at(self, points: Floats, t: float) -> Floats:
        return self._partition.world.on_all(lambda: self._sampled(points, t))

    def _move_to(self, t: float) -> None:
        if t == self._t:
            return
        velocity = self._at(self._carrier.points, t)
        if math.isnan(self._t) or self._partition.world.largest(not np.array_equal(velocity, self._velocity)):
            self._t, self._velocity, self._fluxes = math.nan, velocity, self._carrier.of(velocity)
            if self._carrier is not self._edges:
                velocity = self._at(self._edges.points, t)
            (speed,) = self._partition.largest(np.linalg.norm(velocity, axis=0).max(initial=0.0))
            self._calls += 1
            if speed > FASTER * self._checked_speed or (speed and self._calls % RECHECK == 0):
                self._checked_speed = speed
                self._check_cells(t, velocity)
                if not self._part.layout.is_wall:
                    self._check_boundary(t, speed)
            self._incompressible = self._simplices.shape[1] > 1 and self._is_incompressible(t, velocity, speed)
            if self._incompressible:
                self._project()
        self._t = t

    def _is_incompressible(self, t: float, velocity: Floats, speed: float) -> bool:
        inflows = self._edges.differences.T @ self._edges.of(velocity)
        try:
            return bool(speed) and self._test.passes(lambda points: self._sampled(points, t), inflows, speed)
        except (IndexError, ValueError):  # A table of values at the nodes cannot be asked between them.
            return False

    @cached_property
    def _test(self) -> DivergenceTest:
        return DivergenceTest(self._part, self._edges.region, self._simplices, self._space, self._partition)

    @cached_property
    def _pressure(self) -> Callable[[Floats], Floats]:
        """The solver for it, on vectors like φ."""
        stiffness = self._part.spread(self._part.region.stiffness)
        return self._partition.poisson_solver(stiffness, self._simplices.shape[1] - 1)

    def _project(self) -> None:
        part, partition, differences = self._part, self._partition, self._carrier.differences
        for _ in range(2):  # The second pass removes what the solver left.
            inflows = part.trace.T @ (differences.T @ self._fluxes)
            sizes = np.abs(partition.phi.assembled(inflows)).max(), np.abs(self._fluxes).max(initial=0.0)
            excess, largest = partition.largest(*sizes)
            if excess > ROUNDING * largest * self._carrier.steepness:
                rises = differences @ self._pressure(inflows)[part.where]
                self._fluxes = self._fluxes - self._carrier.conductances * rises

    def _sampled(self, points: Floats, t: float) -> Floats:
        name, dim = f"The velocity of {self._part.name} at t = {t:g}", points.shape[1]
        velocity = self._part.density.velocity
        assert velocity is not None
        if not len(points):
            return points.T
        values = velocity(points.T.copy(), t)
        if not hasattr(values, "__len__") or len(values) != dim:
            raise ArgumentError(
                name,
                f"must have {dim} components, like x: return an array of shape {points.T.shape}, or a list "
                f"such as [x[1], 0]. It is {values!r:.60}.",
            )
        return np.array([checks.field(name, component, points) for component in values])

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warn(message)

    def _check_cells(self, t: float, velocity: Floats) -> None:
        """Compare the flow with the diffusion that evens out wiggles on the scale of a cell."""
        part, region, dim = self._part, self._edges.region, self._simplices.shape[1] - 1
        mobility = max((friction.gradient for friction in part.dynamics.frictions), default=0.0)
        if not dim or not mobility:
            return
        sizes = np.sqrt(2 * dim * region.weights / np.maximum(region.stiffness.diagonal(), 1e-300))
        # Wherever a wiggle appears, an adaptive mesh cuts its cells down to its spacing.
        sizes = np.minimum(sizes, self._space.spacing) if self._space.adapts else sizes
        diffusion = mobility * (part.density.usual_curvature() + 4 * part.density.gradient / sizes**2)
        (peclet,) = self._partition.largest((np.linalg.norm(velocity, axis=0) * sizes / diffusion).max(initial=0.0))
        if peclet > PECLET:
            self._warn_once(
                "fast",
                f"The velocity of {part.name} is too fast for the cells: at t = {t:g} their Péclet number is "
                f"{peclet:.3g}, and above {PECLET:g} the field wiggles. Refine the mesh, or raise the mobility.",
            )

    def _check_boundary(self, t: float, speed: float) -> None:
        space = self._space.linear
        if space.is_closed or "crossing" in self._warned:
            return
        facets = space.mesh.boundary_facets[space.facets(None)]
        corners = space.points[facets]
        middles = corners.mean(axis=1)
        across = self._sampled(middles, t).T
        across = across - np.einsum("nde,ne->nd", tangent_projectors(corners), across)
        if space.mesh.cleaned.is_surface:  # What is normal to the surface moves nothing.
            cells = space.points[space.locate(middles).nodes]
            across = np.einsum("nde,ne->nd", tangent_projectors(cells), across)
        normal = np.linalg.norm(across, axis=1)
        if normal.max() > CROSSING * speed:  # A flow along the true shape crosses the facets that stand for it.
            normal[normal <= boundary_tilts(self._space)[space.dof_of_node[facets]].max(axis=1) * speed] = 0
        if normal.max() > CROSSING * speed:
            self._warn_once(
                "crossing",
                f"The velocity crosses the boundary: at t = {t:g} its normal part is {normal.max():.3g} at "
                f"{checks.position(middles[normal.argmax()])}. Nothing is carried through, so φ piles up or drains "
                "there. Give a velocity along the boundary, or make that direction periodic.",
            )
