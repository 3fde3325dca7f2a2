"""What is measured of a solution, on either backend: the history, norms and orders of convergence."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from femkllm import _checks
from femkllm._types import Floats
from femkllm.energy import ENERGY, MASS, MAX, MINUS_MIN
from femkllm.errors import InputError
from femkllm.linalg.vectors import dot
from femkllm.spaces import Space
from femkllm.system import Level, System

__all__ = ["convergence_orders", "fitted_order", "h1_norm", "l2_in_time", "l2_norm"]

COLUMNS = (
    *("t", "dt", "energy", "energy_bulk", "energy_surface", "dissipation"),
    *("mass", "mass_bulk", "mass_surface", "phi_min", "phi_max", "psi_min", "psi_max"),
)


class History:
    """One row for the start and one for each step."""

    def __init__(self, system: System) -> None:
        walls = system.layout.walls
        self.names = COLUMNS + tuple(f"mass_surface_{wall.name}" for wall in walls if len(walls) > 1)
        self.length = 0
        self._rows = np.empty((1024, len(self.names)))
        # The conserved mass is scaled so that the first wall that exchanges mass has the weight 1.
        weights = [1.0, *(wall.dynamics.mass_weight for wall in walls)]
        unit = next((weight for weight in weights[1:] if weight), 1.0)
        self._mass_weights = [weight / unit for weight in weights]

    @property
    def rows(self) -> Floats:
        return self._rows[: self.length]

    def record(self, level: Level) -> None:
        measured = level.measures.T.tolist()
        energies, masses = measured[ENERGY], measured[MASS]
        lows, highs = measured[MINUS_MIN], measured[MAX]
        if self.length == len(self._rows):
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows)])
        self._rows[self.length] = (
            *(level.t, level.dt, sum(energies), energies[0], sum(energies[1:]), level.dissipation),
            sum(weight * mass for weight, mass in zip(self._mass_weights, masses, strict=True)),
            *(masses[0], sum(masses[1:]), -lows[0], highs[0]),
            *(-max(lows[1:], default=0.0), max(highs[1:], default=0.0)),
            *(masses[1:] if len(masses) > 2 else ()),
        )
        self.length += 1

    def restore(self, rows: Floats) -> None:
        self._rows, self.length = np.array(rows), len(rows)

    def columns(self) -> dict[str, Floats]:
        """Return read-only views, which cost nothing to make."""
        view = self.rows.T
        view.flags.writeable = False
        return dict(zip(self.names, view, strict=True))


def l2_norm(space: Space, values: ArrayLike, *, wall: bool | str | Sequence[str] = False) -> float:
    """Return (∫ u²)^½ over the domain, with the space's own masses.

    `wall=True` takes it over the boundary instead, and a name or a list of names over that part. `values`
    is in the order of `space.points`, like φ, or for a wall in the order of its nodes, like ψ.
    """
    return math.sqrt(_squares(space, values, wall)[0])


def h1_norm(space: Space, values: ArrayLike, *, wall: bool | str | Sequence[str] = False) -> float:
    """Return (∫ u² + |∇u|²)^½, with the tangential gradient on a wall. The arguments are those of `l2_norm`."""
    return math.sqrt(sum(_squares(space, values, wall)))


def _squares(space: Space, values: ArrayLike, wall: bool | str | Sequence[str]) -> tuple[float, float]:
    _checks.instance("space", space, Space, "FEM(mesh)")
    if wall is False:
        region, nodes = space._bulk, np.arange(len(space.points))
    else:
        facets = space.mesh.boundary_facets[
            space._facets(None if wall is True else _checks.boundary_names("wall", wall))
        ]
        region, nodes = space._region(facets), np.unique(facets)
    if np.shape(values) != nodes.shape:
        nodes = np.arange(len(space.points))
    u = np.zeros(len(space._node_of_dof))
    u[space._dof_of_node[nodes]] = _checks.field("values", values, space.points[nodes])
    u = u[region.dofs]
    return dot(u, region.mass @ u), max(0.0, dot(u, region.stiffness @ u))


def l2_in_time(times: ArrayLike, norms: ArrayLike) -> float:
    """Return (∫ ‖u(t)‖² dt)^½ by the trapezoid rule, from the `norms` at ascending `times`."""
    t, values = _pair("times", times, "norms", norms)
    if np.any(np.diff(t) <= 0):
        raise InputError(f"times must ascend, but they are {t.tolist()!s:.80}.")
    return math.sqrt(np.trapezoid(values**2, t))


def convergence_orders(steps: ArrayLike, errors: ArrayLike) -> Floats:
    """Return log(eₖ/eₖ₋₁) / log(hₖ/hₖ₋₁) for each step h but the first."""
    x, y = _logarithms(steps, errors)
    return np.diff(y) / np.diff(x)


def fitted_order(steps: ArrayLike, errors: ArrayLike) -> float:
    """Return the p of the least-squares fit e ≈ C hᵖ, in logarithms."""
    return float(np.polyfit(*_logarithms(steps, errors), 1)[0])


def _logarithms(steps: ArrayLike, errors: ArrayLike) -> tuple[Floats, Floats]:
    h, e = _pair("steps", steps, "errors", errors)
    if min(h.min(), e.min()) <= 0 or len(set(h)) < len(h):
        raise InputError(f"An order needs different positive steps and positive errors, not {h} and {e}.")
    return np.log(h), np.log(e)


def _pair(first_name: str, first: ArrayLike, second_name: str, second: ArrayLike) -> tuple[Floats, Floats]:
    a = _checks.reals(first_name, first)
    if len(a) < 2:
        raise InputError(f"{first_name} needs at least two values, not {len(a)}.")
    return np.array(a), np.array(_checks.reals(second_name, second, len(a)))
