"""The default scheme with a flow: the velocity and the pressure join each step's iteration, its past and its error."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from femkllm._support.errors import RESOLUTION, SolverError, warn
from femkllm._support.types import Floats
from femkllm.linalg.saddle import Stalled
from femkllm.nonlinear.equations import Equations, StepEquations
from femkllm.nonlinear.jacobian import Jacobian
from femkllm.nonlinear.logit_newton import newton_for
from femkllm.nonlinear.newton import Outcome, Target
from femkllm.nonlinear.with_flow import FlowEquations, FlowJacobian, shortest_time, with_first_flow
from femkllm.schemes.base import Carrier
from femkllm.schemes.bdf.error_control import step_errors
from femkllm.schemes.bdf.factoring import Factoring
from femkllm.schemes.bdf.flow_control import FlowControl, least_speed
from femkllm.schemes.bdf.past import Past
from femkllm.schemes.bdf.stepper import ImplicitStepper
from femkllm.schemes.survey import LEAST_SURE
from femkllm.system import System, TimeLevel

ITERATION_NOISE = 1e-3  # of tol times the kinetic energy: the rise that is let pass, as a flow may have no friction
MOST_RISES = 4  # attempts at one step whose energy rises, after which the mesh is to blame and not the step


class FlowStepper(ImplicitStepper):
    remembered = (*ImplicitStepper.remembered, "fastest", "liveliest", "guards_energy")
    takes_flow = True
    fastest = liveliest = 0.0  # the greatest speed so far, and the greatest mean one
    guards_energy = True

    def __init__(self, system: System, tol: float, max_step: float) -> None:
        super().__init__(system, tol, max_step)
        assert system.flow is not None
        self.flow, self._rises, self._stall = system.flow, list[float](), ""
        self.factoring, self.newton = Factoring(system, FlowJacobian), newton_for(system, flow=True)
        # Stokes flow has no memory, so it needs steps of its own only to follow its data.
        self._controlled = self.flow.mixture.inertia or any(datum.changes for datum in self.flow.data)

    def step(self, level: TimeLevel, t_end: float) -> TimeLevel:
        self._rises, self._stall = [], ""
        self._watch(level)
        return super().step(level, t_end)

    def aim(self, level: TimeLevel, t_end: float, dt: float) -> tuple[TimeLevel, float]:
        new, stop = super().aim(level, t_end, dt)
        if new is not level:
            new = with_first_flow(self.system, new, self.load_time(level.t))
            self._watch(new)
        return new, stop

    def _watch(self, level: TimeLevel) -> None:
        self._velocity = FlowControl(self.system, self.tol, level, self.fastest, self.liveliest)
        self.fastest, self.liveliest = self._velocity.fastest, self._velocity.liveliest

    def speed_scale(self, level: TimeLevel) -> float:
        return max(self.fastest, level.speed, least_speed(self.system, level, self.tol))

    def _first_step(self, level: TimeLevel) -> float:
        """It has no past to show its error, so it is short beside all times that the flow has."""
        times = [shortest_time(self.system, level)] if self.flow.mixture.inertia else []
        times += [(self.survey.end - self.origin) / LEAST_SURE] if self._controlled and self.survey else []
        return min(super()._first_step(level), math.sqrt(self.tol) * min(times, default=math.inf))

    def further_effects(self, t: float, dt: float) -> list[Floats]:
        """Return the speeds that the flow's own data cause, over the allowed error."""
        mixture, extent, found = self.flow.mixture, self.flow.extent, []
        friction = self.flow.drag + mixture.inertia * min(mixture.densities) / dt
        worths = {"velocity": 1.0, "pressure": 1 / (extent * friction), "gravity": max(mixture.densities) / friction}
        for datum in (datum for datum in self.flow.data if datum.changes):
            points = (datum.rule or self.system.bulk.region.nodal_rule).points
            # A process may have no facet of that boundary, and a user's function may fail on one alone.
            here = partial(datum.__call__, points.T, t) if len(points) else points.copy
            values = self.system.world.on_all(here).ravel()
            speeds = values * worths.get(datum.kind, 0.0) / self._velocity.allowed_anywhere()
            found.append(values / self.control.allowed[0] if datum.kind == "phi" else speeds)
        return found

    def _equations(self, level: TimeLevel, phase: StepEquations, history: Floats) -> FlowEquations:
        base = level.flow + self.past.combined("flow", history) if len(history) else level.flow
        return FlowEquations(phase, self.flow.split(base)[0])

    def _unknowns(self, level: TimeLevel, changes: dict[str, Floats], t: float) -> Floats:
        flow = self.flow.admissible(level.flow + changes.get("flow", 0.0), t)
        self.flow.vessels.level(self.flow.split(flow)[1])  # No update would remove what the prediction makes of it.
        return np.concatenate([super()._unknowns(level, changes, t), flow])

    def _target(self, target: Target, jacobian: Jacobian, w: Floats) -> Target:
        assert isinstance(jacobian, FlowJacobian)
        return self._velocity.newton_target(target, w[self.system.fields.w_size :], jacobian.impedance)

    def _corrected(self, equations: Equations, dt: float, phi: Floats, w: Floats) -> Outcome | None:
        try:
            return super()._corrected(equations, dt, phi, w)
        except Stalled as error:
            self._stall = f" {error}"
            self.factoring.distrust()
            self.choice.after_failure(dt)
            return None

    def collapsed(self, dt: float, t: float) -> SolverError:
        return SolverError(f"{super().collapsed(dt, t)}{self._stall}")

    def _completed(self, level: TimeLevel) -> TimeLevel:
        w, flow = np.split(level.w, [self.system.fields.w_size])
        return self.system.with_flow(replace(level, w=w), flow)

    def _errors(self, past: Past, order: int, old: TimeLevel, new: TimeLevel) -> dict[int, float]:
        errors, allowed = super()._errors(past, order, old, new), self._velocity.allowed(new.flow)
        if not self._controlled or len(past.steps) == 1:
            return errors
        own = step_errors(past, "flow", order, lambda row: self._velocity.mean_speed(row) / allowed)
        return {k: max(error, own[k]) for k, error in errors.items()}

    def _rose(self, old: TimeLevel, new: TimeLevel) -> bool:
        system, scale = self.system, self.flow.mixture.scale
        if system.forcing.acts or self.flow.is_driven or not self.guards_energy:
            return False
        before = old.total_energy + ITERATION_NOISE * self.tol * old.kinetic_energy
        # A rate that a shorter step does not lower is the mesh's. It counts however small the rise has become.
        rate = (new.total_energy - old.total_energy) / new.dt
        persists = bool(self._rises) and rate > self._rises[-1] / 2
        if not (persists or system.energy.rose(before / scale, new.total_energy / scale, self.rounding)):
            return False
        self._rises.append(rate)
        if len(self._rises) == MOST_RISES:
            self.guards_energy = False
            warn(
                f"At t = {old.t:g} the total energy rises, however short the step: the mesh's own error drives the "
                "flow. The cells are too coarse for so small a viscosity. Refine the mesh, or give a smaller h.",
                RESOLUTION,
            )
        return self.guards_energy

    def flow_between(self, new: TimeLevel, t: float) -> Floats:
        return new.flow + self.past.combined("flow", self.past.weights(t - new.t, self.degree))

    def take_over(self, old: Self, level: TimeLevel, carrier: Carrier) -> TimeLevel:
        self.flow.entering = old.flow.entering
        flow = self.flow.admissible(carrier.flow(level.flow), old.time_behind(level.t))
        level = super().take_over(old, replace(level, flow=flow), carrier)
        return level if old.past.steps else with_first_flow(self.system, level, self.load_time(level.t))

    def _settled(self, level: TimeLevel, tau: float) -> TimeLevel:
        self._watch(level)
        try:
            return super()._settled(level, tau)
        except Stalled:
            return level

    def memory(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        numbers, arrays = super().memory()
        return numbers, arrays | {"entering": self.flow.entering}

    def restore(self, t: float, numbers: dict[str, Any], arrays: dict[str, Floats]) -> bool:
        self.flow.entering = arrays["entering"]
        return super().restore(t, numbers, arrays)
