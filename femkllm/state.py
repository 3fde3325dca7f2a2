"""The solution at one time as users see it, and where its values lie among the solver's unknowns."""

from dataclasses import dataclass

import numpy as np

from femkllm._types import Floats, Ints
from femkllm.errors import InputError
from femkllm.mesh import topology
from femkllm.model import Model
from femkllm.spaces import Space
from femkllm.walls import Dynamics, Wall


@dataclass(frozen=True, eq=False)
class State:
    """φ and μ in the order of `space.points`; ψ and μ_Γ in the order of `wall_nodes`, which index those points."""

    t: float
    phi: Floats
    mu: Floats
    psi: Floats
    mu_surface: Floats
    wall_nodes: Ints

    def __repr__(self) -> str:
        return (
            f"<State at t = {self.t:g}: φ in [{self.phi.min():.4g}, {self.phi.max():.4g}] on {len(self.phi):,} nodes>"
        )


@dataclass(frozen=True, eq=False)
class WallLayout:
    name: str
    dynamics: Dynamics
    facet_rows: Ints  # of `mesh.boundary_facets`
    dofs: Ints
    first_unknown: int  # in w, of its own unknowns if it has any


class Layout:
    """The numbering of the whole problem: φ has one value a dof, and w = (μ, each wall's own unknowns)."""

    def __init__(self, model: Model, space: Space) -> None:
        self.space = space
        self.size = self.w_size = len(space._node_of_dof)
        self.walls: list[WallLayout] = []
        boundary = space.mesh.boundary_facets
        owner = np.full(len(boundary), -1)
        for k, wall in enumerate(model.walls):
            rows = space._facets(wall.on)
            if (other := owner[rows].max()) >= 0:
                raise InputError(
                    f"The walls on = {model.walls[other].on!r} and on = {wall.on!r} overlap on "
                    f"{np.sum(owner[rows] == other)} facets. Give each wall its own part of the boundary with `on`."
                )
            owner[rows] = k
            dynamics = wall.dynamics(model.mobility, space._spacing)
            dofs = np.unique(space._dof_of_node[boundary[rows]])
            self.walls.append(WallLayout(_name(wall), dynamics, rows, dofs, self.w_size))
            self.w_size += len(dofs) if dynamics.potential.own else 0
        self.wall_nodes, self.wall_facets = topology.renumber(boundary[owner >= 0])
        self.wall_nodes.flags.writeable = False

    def state(self, t: float, phi: Floats, w: Floats) -> State:
        """Return the state of the unknowns. At a node that two walls share, μ_Γ is the mean of theirs."""
        total, count = np.zeros((2, self.size))
        for wall in self.walls:
            mix = wall.dynamics.potential
            own = w[wall.first_unknown :][: len(wall.dofs)] if mix.own else 0.0
            total[wall.dofs] += mix.bulk * w[wall.dofs] + mix.own * own
            count[wall.dofs] += 1
        dofs = self.space._dof_of_node
        on_wall = dofs[self.wall_nodes]
        return State(float(t), phi[dofs], w[dofs], phi[on_wall], total[on_wall] / count[on_wall], self.wall_nodes)


def _name(wall: Wall) -> str:
    return wall.on if isinstance(wall.on, str) else "+".join(wall.on or ["all"])
