"""Norms, and orders of convergence."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from femkllm._support import checks
from femkllm._support.errors import InputError
from femkllm._support.types import Floats
from femkllm.linalg.vectors import dot
from femkllm.spaces import Space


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
    checks.instance("space", space, Space, "FEM(mesh)")
    if wall is False:
        region, nodes = space.bulk, np.arange(len(space.points))
    else:
        facets = space.mesh.boundary_facets[space.facets(None if wall is True else checks.boundary_names("wall", wall))]
        region, nodes = space.region(facets), np.unique(facets)
    if np.shape(values) != nodes.shape:
        nodes = np.arange(len(space.points))
    u = np.zeros(len(space.node_of_dof))
    u[space.dof_of_node[nodes]] = checks.field("values", values, space.points[nodes])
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
    a = checks.reals(first_name, first)
    if len(a) < 2:
        raise InputError(f"{first_name} needs at least two values, not {len(a)}.")
    return np.array(a), np.array(checks.reals(second_name, second, len(a)))
