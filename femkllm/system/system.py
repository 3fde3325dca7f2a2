"""A model on a space: the ordinary differential equations

    B φ_t = f − L(φ) w,        Bᵀw = ∇E(φ) + g.

E is the discrete energy, B a mass matrix, L the matrix of the dissipation wᵀLw, and f and g are the loads. Without
loads, dE/dt = wᵀBφ_t = −wᵀLw ≤ 0. docs/methods/discretisation.md derives them.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from femkllm._support.errors import warn
from femkllm._support.types import Floats, Sparse
from femkllm.linalg.choice import is_compiled
from femkllm.linalg.saddle import SaddlePoint
from femkllm.mesh import topology
from femkllm.parallel.choice import choose_partition
from femkllm.physics.model import Model
from femkllm.spaces import Space
from femkllm.system.coordinates import coordinates_of
from femkllm.system.energy import Energy
from femkllm.system.field_norms import Norms
from femkllm.system.fields import PHI
from femkllm.system.fluid.admission import flow_solver
from femkllm.system.forcing import Forcing
from femkllm.system.layout import Layout
from femkllm.system.masses import Masses
from femkllm.system.parts import parts_of
from femkllm.system.preconditioner import Splitter
from femkllm.system.solves import Solves
from femkllm.system.time_level import TimeLevel
from femkllm.system.transport import Transport

if TYPE_CHECKING:
    from femkllm.system.fluid.hydrodynamics import Hydrodynamics

# In cell times. τL is that much larger than BH⁻¹Bᵀ, which alone fixes a uniform w: four digits of that are left.
LONGEST_STEP = 1e12

logger = logging.getLogger("femkllm")


class System:
    """It holds nothing of a run but its `solves`, so a new mesh just gets a new system."""

    def __init__(self, model: Model, space: Space, solver: str) -> None:
        self.model, self.space = model, space
        if model.walls and space.is_closed and all(wall.on is None for wall in model.walls):
            warn(f"{space.lacks_boundary}, so the run has none.")
            model = replace(model, wall=None)
        self.layout = layout = Layout(model, space)
        self.partition = partition = choose_partition(space, [part.simplices(space) for part in layout.parts], solver)
        self.world, regions = partition.world, partition.regions
        varies = any(friction.variation for part in layout.parts for friction in part.dynamics.frictions)
        bounded = any(part.density.potential.domain for part in layout.parts)
        if varies and bounded and getattr(space, "mass", "") == "consistent":
            # A consistent mass matrix draws on nodes that are empty, which a vanishing mobility cannot refill.
            logger.info("The masses are lumped, as they must be for a variable mobility inside a potential's domain.")
            regions = [region.with_lumped_mass() for region in regions]
        nodes, rows = layout.velocity_nodes, partition.rows[layout.fields[PHI].part]
        of_velocity = topology.renumber(nodes.dofs(space.mesh.cells[rows]))[0] if nodes else None
        self.fields = fields = layout.fields.restricted([region.dofs for region in regions], of_velocity)
        sizes = layout.fields.sizes
        partition.number(fields.indices_in(layout.fields), sizes)
        compiled = not self.world.distributed and is_compiled(solver, sum(sizes))
        # A user's function may fail on one process alone.
        self.parts = parts = self.world.on_all(lambda: parts_of(layout, regions, partition.rows, fields, compiled))
        self.bulk = parts[fields[PHI].part]
        self.energy = Energy(parts, partition)
        self.norms = Norms(fields, parts, partition, self.energy.sizes)
        self.transport = Transport(parts, fields, partition, compiled)
        self.dissipation = self.transport.dissipation
        self.forcing = Forcing(space, parts, self.bulk, self.transport, partition)
        self.coordinates = coordinates_of(parts, partition)
        self.masses = Masses(parts, self.bulk, self.transport, partition, self.coordinates)
        self.solves = Solves(solver, partition)
        self.forced = self.forcing.acts or model.noise > 0  # Then the energy may rise.
        self.flow: Hydrodynamics | None = None
        if model.fluid:
            self._add_fluid(solver)

    def _add_fluid(self, solver: str) -> None:
        from femkllm.system.fluid.assembly import FlowMatrices
        from femkllm.system.fluid.hydrodynamics import Hydrodynamics

        name = self.world.on_all(lambda: flow_solver(solver, self.space, self.world))
        self.solves.flow_solver, self.forced = self.partition.coupled_solver(name), True
        self.flow = Hydrodynamics(self.layout, self.parts, self.bulk, self.fields, self.partition)
        self.flow_matrices = FlowMatrices(self.flow)
        self.forcing.admit(self.flow.data, is_open=bool(self.flow.openings))

    def with_flow(self, level: TimeLevel, flow: Floats) -> TimeLevel:
        """Return a level with that flow, and all that follows from it."""
        if self.flow is None:
            return level
        kinetic, total, speed = self.flow.measured(level.phi, flow, level.energy)
        return replace(level, flow=flow, kinetic_energy=kinetic, total_energy=total, speed=speed)

    def revised(self, level: TimeLevel, phi: Floats, **changes: Any) -> TimeLevel:
        """Return a level with another φ, and all that follows from that."""
        gradient, measures = self.energy.evaluate(phi)
        level = replace(level, phi=phi, gradient=gradient, measures=measures, **changes)
        return self.with_flow(level, level.flow) if len(level.flow) else level

    def rate(self, level: TimeLevel, t: float) -> Floats:
        """Return an estimate of φ_t, with lumped masses and the loads of the time `t`."""
        return self.transport.lumped_inverse(self.loads(t, level)[0] - self.dissipation.outflow(level.phi, level.w))

    def loads(self, t: float, level: TimeLevel, *, exact: bool = True) -> tuple[Floats, Floats]:
        """Return f and g at the time `t`, for the fields of `level`."""
        f, g = self.forcing.sources(t, exact)
        if self.forcing.sees_state:
            f += self.forcing.of_state(t, level.phi, level.w, strict=True, exact=exact)
        return f, g

    @property
    def longest_step(self) -> float:
        return LONGEST_STEP * self.cell_time

    @cached_property
    def cell_time(self) -> float:
        """The time in which φ diffuses across a cell, or less if a wall exchanges mass with the bulk more quickly."""
        return self._time_of(self.conductance)

    @cached_property
    def diffusion_time(self) -> float:
        """The same, whatever the walls do."""
        trace = float(self.partition.total(self.bulk.region.stiffness.diagonal().sum()))
        return self._time_of(self.layout.mobility.typical * trace)

    def _time_of(self, conductance: float) -> float:
        density, size = self.bulk.density, self.energy.sizes[self.bulk.number]
        curvature = density.usual_curvature() + density.gradient / np.ptp(self.space.points, axis=0).max() ** 2
        return size / max(conductance * curvature, 1e-280)

    @cached_property
    def conductance(self) -> float:
        """The trace of L in the bulk, without the reservoirs."""
        return float(self.partition.total(self.dissipation.inner_diagonal()[self.bulk.mu].sum()))

    def saddle(self, tau: float, curvatures: Sequence[float | Floats], L: Sparse | None = None) -> SaddlePoint:
        """Return the matrix [[H, −Bᵀ], [−B, −τL]] of a step, where H is the Hessian of E for each part's curvature."""
        energy, transport, L = self.energy, self.transport, self.dissipation.typical if L is None else L
        return SaddlePoint(
            *(energy.stiffness, energy.curvature_matrix(curvatures), transport.B, tau, L, transport.w_nodes),
            lambda: self._splitter.split(tau, curvatures, L),
        )

    @cached_property
    def _splitter(self) -> Splitter:
        return Splitter(self.space, self.parts, self.fields, self.energy, self.transport, self.partition)
