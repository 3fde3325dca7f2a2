"""A step's equations and their Jacobian with a flow, and the flow that a run starts with.

Newton's method sees the flow as a tail of w: more unknowns that φ's coordinate has no say in.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from femkllm._support.errors import SolverError
from femkllm._support.types import Floats, Pair
from femkllm.linalg.saddle import SaddlePoint
from femkllm.nonlinear.equations import StepEquations
from femkllm.nonlinear.jacobian import Jacobian, Point
from femkllm.system import System, TimeLevel

FIRST_FLOW, REFINEMENTS = 1e-9, 12  # the relative error of the first flow, and the most solves that it may take
REFINING = 1e-4  # the tolerance of each of those
# The relative error of its pressure. In a cell with all its corners on walls, a pressure can move nothing, and then
# gets the rounding error over `TRACE`.
FIRST_PRESSURE = 1e-6
SOON = 1e-6  # of the flow's shortest time: the interval over which the boundary's first acceleration is taken


class FlowEquations(NamedTuple):
    """The velocity's time derivative is (u − `base`)/τ."""

    phase: StepEquations
    base: Floats

    @property
    def t(self) -> float:
        return self.phase.t

    @property
    def tau(self) -> float:
        return self.phase.tau

    @property
    def start(self) -> Floats:
        return self.phase.start

    @property
    def keeps_masses(self) -> bool:
        return self.phase.keeps_masses

    def _carrying(self, phi: Floats, unknowns: Floats) -> tuple[StepEquations, Floats, Floats]:
        """Return the phase field's equations with what the flow carries as a load, w, and the flow's residual."""
        system, loads = self.phase.system, self.phase.loads
        assert system.flow is not None and loads is not None
        w, flow = np.split(unknowns, [system.fields.w_size])
        acceleration = (system.flow.split(flow)[0] - self.base) / self.tau
        carried, amiss = system.flow.residual(self.t, phi, w, flow, acceleration)
        return self.phase._replace(loads=(loads[0] + carried, loads[1])), w, amiss

    def residual(self, phi: Floats, w: Floats, *, exact: bool = True) -> Pair:
        phase, w, amiss = self._carrying(phi, w)
        force, imbalance = phase.residual(phi, w, exact=exact)
        return force, np.concatenate([imbalance, -self.tau * amiss])

    def gains(self, phi: Floats, w: Floats, *, kinetics: bool) -> Floats | float:
        system = self.phase.system
        if system.forcing.is_open:
            phase, w, _ = self._carrying(phi, w)
            return phase.gains(phi, w, kinetics=kinetics)
        return self.phase.gains(phi, w[: system.fields.w_size], kinetics=kinetics)


class FlowJacobian(Jacobian):
    """Beside the whole matrix, it has the phase field's own factor, which the search for instabilities uses."""

    def __init__(
        self, system: System, point: Point, *, counted: bool = True, viscous: bool = True, coupled: bool = True
    ) -> None:
        self._kind, self._counted = {"viscous": viscous, "coupled": coupled}, counted
        super().__init__(system, point, counted=False)

    def _factored(self, saddle: SaddlePoint, counted: bool) -> None:
        super()._factored(saddle, counted)
        system = self._system
        solver = system.solves.flow_solver
        assert solver is not None
        coupled = system.flow_matrices.saddle(saddle, self.point.phi, solver.precision, **self._kind)
        self._whole, self.impedance = solver.factor(coupled, self._factor), coupled.impedance
        system.solves.counts["factorizations"] += self._counted

    def solve(self, force: Floats, imbalance: Floats, tolerance: float) -> Pair:
        system, flow = self._system, self._system.flow
        assert flow is not None
        rhs, size = np.concatenate([force, imbalance]), system.fields.flow_size
        rhs[-size:] /= flow.mixture.scale
        change = system.solves.solve(self._whole, rhs, None, tolerance)
        u, q = flow.split(change[-size:])
        flow.project(u)
        flow.vessels.level(q)
        return system.fields.split(change)


def shortest_time(system: System, level: TimeLevel) -> float:
    """Return about the time in which momentum spreads across a cell, or is carried or falls across it."""
    flow = system.flow
    assert flow is not None
    mixture, h = flow.mixture, system.space.spacing
    (pressure,) = system.partition.largest(np.abs(flow.split(level.flow)[1]).max())
    rates = (
        max(np.divide(mixture.viscosities, mixture.densities)) / h**2,
        flow.speed(level.flow) / h,
        (pressure / (min(mixture.densities) * flow.extent * h)) ** 0.5,
    )
    return 1 / max(rates)


def with_first_flow(system: System, level: TimeLevel, t: float) -> TimeLevel:
    """Return the level with the flow that its φ and the boundary at `t` call for.

    Stokes flow follows from those alone. A fluid with inertia jumps to the nearest velocity that is free of divergence
    and meets the boundary's, and its pressure is the one that keeps it so.
    """
    flow, phi, w = system.flow, level.phi, level.w
    assert flow is not None
    inertia, start = flow.mixture.inertia, flow.admissible(level.flow, t)
    tau = shortest_time(system, level) if inertia else system.cell_time
    jacobian = FlowJacobian(
        system, Point(phi, min(tau, system.cell_time)), counted=False, viscous=not inertia, coupled=False
    )
    tau, held, still = jacobian.point.tau, (0 * phi, 0 * w), 0 * flow.split(start)[0]

    def solved(x: Floats, amiss: Callable[[Floats], Floats]) -> Floats:
        weights, size = flow.joined(1.0, 1 / jacobian.impedance), 0.0
        strict = weights * flow.joined(1.0, FIRST_FLOW / FIRST_PRESSURE)
        for _ in range(REFINEMENTS):
            change = jacobian.solve(held[0], np.concatenate([held[1], -tau * amiss(x)]), REFINING)[1][len(w) :]
            x = x + change
            step, whole = system.partition.largest(np.abs(change * strict).max(), np.abs(x * weights).max())
            size = max(size, whole, flow.rounding_speed / FIRST_FLOW)
            if step <= FIRST_FLOW * size:
                return x
        raise SolverError(
            "The first flow cannot be found. Look for flat cells (`femkllm mesh info`), or for a closed pore whose "
            "walls move fluid that cannot give way; or try solver='superlu'."
        )

    def residual(x: Floats, acceleration: Floats) -> Floats:
        return flow.residual(t, phi, w, x, acceleration)[1]

    if not inertia:
        return system.with_flow(level, solved(start, lambda x: residual(x, still)))

    def inviscid(x: Floats, base: Floats | float) -> Floats:
        return flow.inviscid_residual(phi, x, (flow.split(x)[0] - base) / tau)

    u = flow.split(solved(flow.joined(flow.split(start)[0], 0.0), lambda x: inviscid(x, flow.split(level.flow)[0])))[0]
    moving, soon = flow.joined(u, 0.0), max(t + SOON * shortest_time(system, level), t + 1e3 * np.spacing(t))
    forces = flow.joined(flow.split(residual(moving, still))[0], 0.0)
    change = (flow.admissible(0 * start, soon) - flow.admissible(0 * start, t)) * (tau / (soon - t))
    return system.with_flow(level, flow.joined(u, flow.split(solved(change, lambda x: forces + inviscid(x, 0.0)))[1]))
