"""Taking a state to another mesh of its domain, with its masses."""

import numpy as np

from femkllm._support.errors import warn
from femkllm._support.types import Floats
from femkllm.diagnostics.sampling import check_same_domain, same_nodes
from femkllm.diagnostics.setting import boundary_facets, nodal, space_of
from femkllm.linalg.vectors import dot
from femkllm.mesh import topology
from femkllm.output.state import State
from femkllm.spaces import Space
from femkllm.spaces.location import locate
from femkllm.system import System
from femkllm.system.bounds import Bounds

MOST_SHIFTS = 40
ROUNDING = 1e-14  # of the largest mass that values of this size could have
SAME_WALL = 0.25  # the share by which a wall's measure may differ between two meshes


def interpolated(state: State, space: Space) -> Floats:
    """Return φ at the nodes of `space`. Those outside the old mesh, on a curved boundary, get its nearest value."""
    old = space_of(state, "initial").mesh
    if same_nodes(old, space.mesh):
        return state.phi
    check_same_domain(old, space.mesh)
    return locate(old, space.points).sample(state.phi)


def with_masses_of(state: State, system: System, phi: Floats, inherited: list[int]) -> Floats:
    """Return φ with the ∫φ and each wall's ∫ψ that `state` has, and so with every mass that a model conserves.

    A constant is added everywhere, and another on each wall. Within a potential's bounds, that is done to the logit.
    A wall's own ψ counts only if its part is among the `inherited`.
    """
    if state.space is system.layout.space or state.space.revolution != system.layout.space.revolution:
        return phi
    masses = system.world.on_root(lambda: _masses(state, system, inherited))
    parts, wanted = [system.parts[k] for k in masses], np.array(list(masses.values()))
    weights = np.array([part.trace.T @ part.region.weights for part in parts])
    places = np.array([system.share.assembled(row) > 0 for row in weights], dtype=float)
    measures, bounds = system.share.total(weights.sum(axis=1)), Bounds(system)
    allowed = ROUNDING * measures * np.abs(state.phi).max()
    for _ in range(MOST_SHIFTS):
        missing = wanted - system.share.total((weights * phi).sum(axis=1))
        if (np.abs(missing) <= allowed).all():
            return phi
        directions = places * bounds.slope(phi) if bounds.active else places
        response = system.share.total(weights @ directions.T) / measures[:, None]
        shifts = np.linalg.lstsq(response, missing / measures)[0]
        if bounds.active:  # The logit is linear over short distances only.
            (reach,) = system.share.largest(np.abs(shifts @ places)[bounds.nodes].max(initial=0.0))
            shifts /= max(1.0, reach)
        phi = bounds.moved(phi, shifts @ places)
    worst = int(np.argmax(np.abs(missing) / measures))
    warn(
        f"The mass of {parts[worst].name} cannot be kept on this mesh: it is {wanted[worst] - missing[worst]:.9g}, and "
        f"was {wanted[worst]:.9g}. Either φ would leave its potential's domain, or the mesh has too few nodes. Use a "
        "finer mesh, or start from state.at(space.points) to keep the values instead."
    )
    return phi


def _masses(state: State, system: System, inherited: list[int]) -> dict[int, float]:
    """Return the old mass of the bulk, and of each wall that the old mesh knows, by the number of its part."""
    old = state.space
    masses = {0: dot(old.bulk.weights, state.phi[old.node_of_dof])}
    for k, (wall, placed) in enumerate(zip(system.model.walls, system.layout.walls, strict=False), 1):
        names = [wall.on] if isinstance(wall.on, str) else wall.on or []
        own = placed.first_value is not None
        if any(name not in old.mesh.boundaries for name in names) or (own and k not in inherited):
            continue
        facets = boundary_facets(old, None)
        if names:
            facets = facets[topology.contained(facets, np.concatenate([old.mesh.boundaries[name] for name in names]))]
        region = old.region(facets) if len(facets) else None
        if region and abs(region.weights.sum() / system.energy.sizes[k] - 1) < SAME_WALL:
            masses[k] = dot(region.weights, nodal(state, "psi" if own else "phi")[old.node_of_dof[region.dofs]])
    return masses
