"""One step of the default scheme, from the prediction to the choice of the next."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from femkllm._support.types import Floats
from femkllm.linalg.saddle import BadFactor, Work
from femkllm.nonlinear.equations import Equations, StepEquations
from femkllm.nonlinear.jacobian import Jacobian, Point
from femkllm.nonlinear.logit_newton import newton_for
from femkllm.nonlinear.newton import INEXACT, TIGHT, Outcome, Target
from femkllm.parallel.partition import Numbering
from femkllm.schemes.base import Carrier, refuse_too_many_steps
from femkllm.schemes.bdf.crawl import CrawlWatch
from femkllm.schemes.bdf.error_control import ITERATION_ERROR, ErrorControl, foreseen_ranges
from femkllm.schemes.bdf.factoring import Factoring
from femkllm.schemes.bdf.order import HIGHEST_ORDER, StepChoice
from femkllm.schemes.bdf.past import Past
from femkllm.schemes.bdf.stability import Stability
from femkllm.schemes.bdf.steady import stays
from femkllm.schemes.controlled import MOST_ATTEMPTS, STRETCH, ControlledStepper
from femkllm.system import System, TimeLevel

MOST_JACOBIANS = 4  # that one attempt may try. After so many, a step of a quarter of the length is the cheaper way.
# Only solver="auto" reads this, to compare the solvers' costs. It is about the README's droplet, with solves in single
# precision counting half.
TYPICAL_RUN = Work(factors=25, solves=400, iterations=1500)


class ImplicitStepper(ControlledStepper):
    remembered = (
        *ControlledStepper.remembered,
        *("degree", "choice.dt", "choice.order", "factoring.extra_iterations", "factoring.contraction"),
        *("stability.rate", "stability.age", "stability.dt"),
    )
    held = (*ControlledStepper.held, "past", "factoring.point", "stability.mode")

    def __init__(self, system: System, tol: float, max_step: float) -> None:
        super().__init__(system, tol)
        system.solves.work, self.max_step = TYPICAL_RUN, max_step
        self.past, self.degree = Past(), 1  # the degree of the last step's polynomial
        self.choice, self.factoring, self.stability = StepChoice(), Factoring(system), Stability(system, self.tol)
        self.newton, self._crawl = newton_for(system), CrawlWatch(system)
        self._control: ErrorControl | None = None

    @property
    def control(self) -> ErrorControl:
        if self._control is None or self._control.ranges != self.ranges:
            self._control = ErrorControl(self.system, self.tol, self.ranges)
        return self._control

    def step(self, level: TimeLevel, t_end: float) -> TimeLevel:
        choice, left = self.choice, t_end - level.t if t_end - level.t <= self.max_step else 0.0
        if stays(self.system, self.control, level, left, self.stability.rate):
            return self._skipped(level, t_end)
        choice.dt = choice.dt if self.past.steps else 0.0
        for attempt in range(MOST_ATTEMPTS):
            level, stop = self.aim(level, t_end, choice.dt or self.system.cell_time)
            if not choice.dt:
                self.ranges = foreseen_ranges(self.system, self.ranges, level, self.load_time(level.t), self.left(stop))
                choice.dt = self._first_step(level)
            choice.dt = min(choice.dt, self.max_step, self.stability.longest_step(choice.order))
            if self.too_short(choice.dt):
                break
            left = self.left(stop)  # Two even steps are better than a long and a tiny one.
            dt = left if left <= min(STRETCH * choice.dt, self.max_step) else min(choice.dt, left / 2)
            if (shorter := self.misses_loads(level, dt, self.control.allowed, rejected=attempt > 0)) is not None:
                choice.dt = shorter
            elif (new := self._attempt(level, self.after(dt, stop), dt)) is not None:
                self.elapsed += dt
                return new
            self.rejected += 1
            self._crawl.rejected(level, self.elapsed)
        raise self.collapsed(choice.dt, level.t)

    def _attempt(self, level: TimeLevel, t: float, dt: float) -> TimeLevel | None:
        """Predict, correct and judge a step. Return the level at `t`, or None after choosing a better step."""
        system, past, choice, order = self.system, self.past, self.choice, self.choice.order
        phi, history_term, history = level.phi, np.zeros(len(level.phi)), past.history_weights(dt, order)
        if changes := past.changes(dt, order):
            history_term = past.combined("phi", history)
            phi = system.coordinates.predicted(phi, changes["phi"], changes[system.coordinates.name])
        phase = StepEquations.at(system, self.load_time(t), past.tau(dt, order), level.phi, history_term)
        equations, w = self._equations(level, phase, history), self._unknowns(level, changes, phase.t)
        if (solved := self._corrected(equations, dt, phi, w)) is None:
            return None
        phi, w, change, gain = solved.phi, solved.w, solved.phi - level.phi, solved.gain / system.layout.mass_unit
        new = TimeLevel(t, dt, phi, w, change, change, 0.0, *system.energy.evaluate(phi), level.added + gain, gain)
        new = self._completed(new)
        changes = {"phi": change, "w": new.w - level.w, **system.coordinates.changes(level.phi, phi)}
        changes |= {"flow": new.flow - level.flow} if self.takes_flow else {}
        past = past.extended(dt, changes, HIGHEST_ORDER + 1)
        errors = self._errors(past, order, level, new)
        if not math.isfinite(new.energy) or (errors[order] <= 1 and self._rose(level, new)):
            self.factoring.distrust()
            choice.after_failure(dt)
            return None
        if errors[order] <= 1:
            new.dissipation = system.dissipation.rate(phi, new.w)
            system.solves.record_shift(solved.shift)
            # Just after a rise, the lower order's errors are still in the past, and would call it back for ever.
            # Without this, errors in the benchmark are 2.6 times as large.
            if order > self.degree:
                errors.pop(order - 1, None)
            self.past, self.degree, self.stability.age = past, order, self.stability.age + 1
        choice.after_estimate(dt, errors, self.stability.longest_step)
        return new if errors[order] <= 1 else None

    # These are where a flow joins in, as a tail of w.

    def _first_step(self, level: TimeLevel) -> float:
        return self.control.first_step(level, self.load_time(level.t))

    def _equations(self, level: TimeLevel, phase: StepEquations, history: Floats) -> Equations:
        """Return all equations, given those of the phase field, and the weights of the past in their base."""
        return phase

    def _unknowns(self, level: TimeLevel, changes: dict[str, Floats], t: float) -> Floats:
        """Return the w that the iteration starts from."""
        return level.w + changes["w"] if changes else level.w

    def _target(self, target: Target, jacobian: Jacobian, w: Floats) -> Target:
        return target

    def _completed(self, level: TimeLevel) -> TimeLevel:
        """Return the level whose w is still that of the iteration."""
        return level

    def _errors(self, past: Past, order: int, old: TimeLevel, new: TimeLevel) -> dict[int, float]:
        return self.control.errors(past, order, old.phi, new.phi)

    def _rose(self, old: TimeLevel, new: TimeLevel) -> bool:
        return not self.system.forced and self.system.energy.rose(old.energy, new.energy, self.rounding)

    def _corrected(self, equations: Equations, dt: float, phi: Floats, w: Floats) -> Outcome | None:
        """Solve the equations from the prediction, or return None if the step is too long for that."""
        factoring, target = self.factoring, self.control.newton_target(equations.start, phi)
        for trial in range(MOST_JACOBIANS):
            point = Point(phi, equations.tau, w[: self.system.fields.w_size], equations.t)
            try:
                jacobian, fresh = factoring.jacobian(point)
            except BadFactor:
                if not (self.system.forcing.sees_mu and self.past.steps):
                    raise
                break  # Exponential kinetics can have any slope at a prediction of μ that is far off.
            if not trial and self.stability.forbids(jacobian, phi, dt, self.choice.order):
                return None
            tolerance = TIGHT if trial else INEXACT
            aim = target._replace(linear_tolerance=tolerance, contraction=factoring.contraction)
            factoring.record(outcome := self.newton.solve(equations, jacobian, phi, w, self._target(aim, jacobian, w)))
            del jacobian  # It must not outlive the policy's choice to make a new one.
            if outcome.converged:
                return outcome
            if self.newton.is_worth_continuing(outcome):
                phi, w = outcome.phi, outcome.w
            elif fresh:
                break
        self.choice.after_failure(dt)
        return None

    def _skipped(self, level: TimeLevel, t_end: float) -> TimeLevel:
        """Return the same φ at the end or, if there is none, at twice the time."""
        dt = min(self.max_step, self.left(t_end) if t_end < math.inf else self.elapsed + self.system.cell_time)
        self.restart()
        t, self.elapsed, self.degree = self.after(dt, t_end), self.elapsed + dt, 0
        return replace(level, t=t, dt=dt, change=np.zeros(len(level.phi)))

    def restart(self) -> None:
        self.past, self.choice.order, self.choice.dt = Past(), 1, 0.0

    def check_span(self, span: float) -> None:
        refuse_too_many_steps(self.max_step, span, "max_step")

    def between(self, old: TimeLevel, new: TimeLevel, t: float) -> tuple[Floats, Floats]:
        """Evaluate the polynomial of the last step."""
        if not self.degree:
            return new.phi, new.w
        changes, coordinates = self.past.changes(t - new.t, self.degree), self.system.coordinates
        plain = new.phi + changes["phi"]
        phi = coordinates.interpolated(old.phi, new.phi, plain, changes[coordinates.name])
        return self.system.masses.restored(phi, plain, 0.0), new.w + changes["w"]

    def release(self) -> None:
        self.factoring.release()

    def take_over(self, old: Self, level: TimeLevel, carrier: Carrier) -> TimeLevel:
        level, system, choice = super().take_over(old, level, carrier), self.system, self.choice
        if not old.past.steps:
            return level
        carry = {system.coordinates.name: carrier.values, "phi": carrier.change, "w": carrier.potentials}
        carry["flow"] = carrier.flow
        rows = {name: np.array([*map(carry[name], rows)]) for name, rows in old.past.rows.items()}
        self.past = Past(old.past.steps, rows)
        return self._settled(
            level, min(self.past.tau(min(choice.dt, self.max_step), choice.order), system.longest_step)
        )

    def _settled(self, level: TimeLevel, tau: float) -> TimeLevel:
        """Return the level without the quick transient that a new mesh would start.

        The old mesh's solution differs from the new one's by their errors in space. Much of that would decay far
        quicker than a step, and the error control would follow the decay with tiny steps. So φ is moved by the δ with

            B (δ/τ + φ_t) = f − L w,        Bᵀw = ∇E(φ + δ) + g,

        where φ_t is that of the old polynomial. This is an implicit step from the base φ − τ φ_t, in which only what is
        quicker than τ decays. The past holds differences, so it moves along.
        """
        system, past, t = self.system, self.past, self.time_behind(level.t)
        weights = -tau * past.slope_weights(0.0, min(self.choice.order, len(past.steps)))
        phase = StepEquations.at(system, t, tau, level.phi, past.combined("phi", weights))._replace(keeps_masses=True)
        equations, w = self._equations(level, phase, weights), self._unknowns(level, {}, t)
        jacobian = self.factoring.renewed(Point(level.phi, tau, level.w, t))
        # What this leaves enters the differences of the past, which amplify it. So it aims as far below again.
        target = Target(ITERATION_ERROR * self.control.allowed, ITERATION_ERROR)
        outcome = self.newton.solve(equations, jacobian, level.phi, w, self._target(target, jacobian, w))
        return self._completed(system.revised(level, outcome.phi, w=outcome.w)) if outcome.converged else level

    def _numbering(self, name: str) -> Numbering:
        partition = self.system.partition
        return {"w": partition.w, "flow": partition.flow}.get(name, partition.phi)

    def memory(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        (numbers, arrays), partition, point = super().memory(), self.system.partition, self.factoring.point
        for name, rows in self.past.rows.items():
            arrays[f"past_{name}"] = np.array([*map(self._numbering(name).gather, rows)])
        for name, pair in (("mode", self.stability.mode), ("factored", point and (point.phi, point.w))):
            if pair is not None and pair[1] is not None:
                arrays |= {f"{name}_phi": partition.phi.gather(pair[0]), f"{name}_w": partition.w.gather(pair[1])}
        return {**numbers, "steps": self.past.steps, "factored": point and (point.tau, point.t)}, arrays

    def restore(self, t: float, numbers: dict[str, Any], arrays: dict[str, Floats]) -> bool:
        names = dict.fromkeys(["phi", "w", self.system.coordinates.name, *["flow"] * self.takes_flow])

        def scattered(key: str) -> Floats:
            return arrays[key][..., self._numbering(key.rpartition("_")[2]).indices].copy()

        if not super().restore(t, numbers, arrays):
            return False
        if numbers.get("steps") and all(f"past_{name}" in arrays for name in names):
            self.past = Past(tuple(numbers["steps"]), {name: scattered(f"past_{name}") for name in names})
        else:
            self.restart()
        if {"mode_phi", "mode_w"} <= arrays.keys():
            self.stability.mode = scattered("mode_phi"), scattered("mode_w")
        if numbers.get("factored") and {"factored_phi", "factored_w"} <= arrays.keys():
            tau, t = numbers["factored"]
            self.factoring.point = Point(scattered("factored_phi"), tau, scattered("factored_w"), t)
        return True
