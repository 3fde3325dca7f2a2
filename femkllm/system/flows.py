"""A prescribed flow: the load ∫ u v·∇N of each basis function N, which carries nothing through the boundary."""

import math

import numpy as np

from femkllm._support import checks
from femkllm._support.errors import InputError, warn
from femkllm._support.types import Floats
from femkllm.spaces.simplices import shape_gradients
from femkllm.system.layout import Layout
from femkllm.system.parts import BULK, Part
from femkllm.system.share import Share

CROSSING = 0.05  # the normal velocity, over the largest speed, that gets a warning
PECLET = 2.0  # beyond which central differences wiggle


class Flow:
    def __init__(self, part: Part, mobility: float, layout: Layout, share: Share) -> None:
        self._part, self._mobility, self._layout, self._share = part, mobility, layout, share
        self._t, self._velocity = math.nan, np.zeros((0, 0))
        self._checked_speed, self._calls, self._warned = 0.0, 0, set[str]()

    def move_to(self, t: float) -> None:
        """Take the velocity of that time. All processes must call this together."""
        if t == self._t:
            return
        self._velocity = self._share.world.on_all(lambda: self._sampled(self._part.region.nodal_rule.points, t))
        self._t, self._calls = t, self._calls + 1
        (speed,) = self._share.largest(np.linalg.norm(self._velocity, axis=0).max(initial=0.0))
        if speed > 1.2 * self._checked_speed or (speed and self._calls % 50 == 0):
            self._checked_speed = speed
            self._check_cells(t)
            if self._part.name == BULK:
                self._check_boundary(t, speed)

    def load(self, phi: Floats) -> Floats:
        u, derivatives = phi[self._part.where], self._part.region.derivatives
        return np.sum([along @ (u * v) for along, v in zip(derivatives, self._velocity, strict=True)], axis=0)

    def _sampled(self, points: Floats, t: float) -> Floats:
        name, dim, velocity = (
            f"The velocity of {self._part.name} at t = {t:g}",
            points.shape[1],
            self._part.density.velocity,
        )
        assert velocity is not None
        if not len(points):
            return points.T
        values = velocity(points.T.copy(), t)
        if not hasattr(values, "__len__") or len(values) != dim:
            raise InputError(
                f"{name} must have {dim} components, like x: return an array of shape {points.T.shape}, or a list "
                f"such as [x[1], 0]. It is {values!r:.60}."
            )
        return np.array([checks.field(name, component, points) for component in values])

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warn(message)

    def _check_cells(self, t: float) -> None:
        """Compare the flow with the diffusion that evens out wiggles on the scale of a cell."""
        part, region, layout = self._part, self._part.region, self._layout
        mobility = self._mobility
        dim = layout.space.mesh.dim - (part.name != BULK)
        if not dim or not mobility:
            return
        sizes = np.sqrt(2 * dim * region.weights / np.maximum(region.stiffness.diagonal(), 1e-300))
        diffusion = mobility * (part.density.usual_curvature() + 4 * part.density.gradient / sizes**2)
        (peclet,) = self._share.largest((np.linalg.norm(self._velocity, axis=0) * sizes / diffusion).max(initial=0.0))
        if peclet > PECLET:
            self._warn_once(
                "fast",
                f"The velocity of {part.name} is too fast for the cells: at t = {t:g} their Péclet number is "
                f"{peclet:.3g}, and above {PECLET:g} the field wiggles. Refine the mesh, or raise the mobility.",
            )

    def _check_boundary(self, t: float, speed: float) -> None:
        space = self._layout.space
        if space.is_closed or "crossing" in self._warned:
            return
        corners = space.points[space.mesh.boundary_facets[space.facets(None)]]
        middles = corners.mean(axis=1)
        across = self._sampled(middles, t).T
        if corners.shape[1] > 1:  # Take the part along each facet away.
            along = np.einsum("nkd,nd->nk", shape_gradients(corners), across)
            across = across - np.einsum("nk,nkd->nd", along, corners - corners[:, :1])
        normal = np.linalg.norm(across, axis=1)
        if normal.max() > CROSSING * speed:
            self._warn_once(
                "crossing",
                f"The velocity crosses the boundary: at t = {t:g} its normal part is {normal.max():.3g} at "
                f"{checks.position(middles[normal.argmax()])}. Nothing is carried through, so φ piles up or drains "
                "there. Give a velocity along the boundary, or make that direction periodic.",
            )
