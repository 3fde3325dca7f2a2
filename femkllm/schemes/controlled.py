"""What the schemes that choose their own steps share: their clock, the fields' ranges, and a watch on the loads."""

import math
from abc import abstractmethod
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np

from femkllm._support.errors import SolverError
from femkllm._support.types import Floats
from femkllm.nonlinear.start import level_after_jump
from femkllm.schemes.base import MARGIN, Carrier, Stepper
from femkllm.schemes.survey import Survey, located_jump
from femkllm.system import System, TimeLevel

SAMPLES = 256  # of the loads on the solution's own fields, over the whole run, beside those that the survey asks for
NODES = np.linspace(0, 1, 4)  # in a step, through which a cubic is laid
MOST_ATTEMPTS = 100  # at one step
STRETCH = 1.05  # by which a step may be lengthened to end where it must
MOST_UNSEEN = 10_000  # steps in a row that are too short for t to show them


class ControlledStepper(Stepper):
    """Its clock counts from the `epoch`: the start, or the last jump of the loads.

    So the steps do not depend on where the run starts, and may be shorter than the rounding error of t itself, as
    they must be just after a late start. Several of those make up one step of the run.
    """

    remembered: ClassVar[tuple[str, ...]] = (*Stepper.remembered, "epoch", "elapsed", "ranges")
    held: ClassVar[tuple[str, ...]] = ("survey",)
    elapsed = 0.0

    def __init__(self, system: System, tol: float) -> None:
        super().__init__(system)
        self.tol, self.ranges = tol, system.norms.no_ranges
        self.survey: Survey | None = None
        self.rounding = math.ulp(1.0) * (10 + math.sqrt(system.layout.fields.phi_size))  # of a sum over the nodes

    @abstractmethod
    def step(self, level: TimeLevel, t_end: float) -> TimeLevel:
        """Return the level after one step, however short."""

    def begin(self, t: float) -> None:
        self.origin, self.epoch, self.elapsed = t, t, 0.0

    def advance(self, level: TimeLevel, t_end: float) -> TimeLevel:
        if level.t != self.epoch + self.elapsed:
            self.elapsed = level.t - self.epoch
        new, before = level, self.snapshot()
        try:
            for _ in range(MOST_UNSEEN):
                self.ranges = self.system.norms.widened(self.ranges, new)
                if (new := self.step(new, t_end)).t > level.t:
                    return new
            raise self.collapsed(new.dt, level.t)
        except BaseException:
            if new is not level:  # The run stays at `level`, and so must the stepper.
                self.rewind(before)
            raise

    def forget_loads(self) -> None:
        self.survey = None

    def collapsed(self, dt: float, t: float) -> SolverError:
        return SolverError(
            f"The step collapsed to {dt:.2g} at t = {t:g}: no step meets tol = {self.tol:g} with a finite energy that "
            "does not rise. Check that the sources are bounded, and that the potential is smooth, bounded below, and "
            "within any max_curvature that you gave. If it is not defined for all values, give its domain."
        )

    def too_short(self, dt: float) -> bool:
        return dt < max(8 * math.ulp(self.elapsed), 1e-200)

    def aim(self, level: TimeLevel, t_end: float, dt: float) -> tuple[TimeLevel, float]:
        """Return the level to step from, which differs just after a jump, and the time that the step must not pass."""
        if self.system.forcing.changing and (self.survey is None or self.survey.end < self._reach(level, t_end, dt)):
            end = t_end if t_end < math.inf else 2 * self._reach(level, t_end, dt) - self.origin
            start = max(level.t, self.just_after(self.origin))
            self.survey, jumps = Survey.of(self.system, self.origin, start, max(start, end), self.oversampling)
            self.add_jumps(jumps)
        passed = self.last_jump(level.t)
        if passed > self.epoch + self.slack(level.t):
            self.epoch, self.elapsed = level.t, 0.0
            level = level_after_jump(self.system, level, self.just_after(max(passed, level.t)))
            self.restart()
        stop = self.next_stop(level.t, t_end)
        self.window = max(self.window[0], self.just_after(self.origin)), self.window[1]
        return level, stop

    def time_behind(self, t: float) -> float:
        """Return the time of the loads that the steps up to `t` have felt: at a jump, those from before it."""
        jump = min((each for each in self.jumps if each > self.epoch + self.slack(t)), default=None)
        return max(self.just_after(self.epoch), t if jump is None else min(t, jump - MARGIN * math.ulp(jump)))

    def _reach(self, level: TimeLevel, t_end: float, dt: float) -> float:
        return t_end if t_end < math.inf else level.t + 2 * dt

    def left(self, stop: float) -> float:
        return stop - self.epoch - self.elapsed

    def after(self, dt: float, stop: float) -> float:
        """Return the time at which a step ends."""
        return stop if dt >= self.left(stop) else min(stop, self.epoch + (self.elapsed + dt))

    def further_effects(self, t: float, dt: float) -> list[Floats]:
        """Return what other given functions would do in a step, over the allowed error."""
        return []

    def misses_loads(self, level: TimeLevel, dt: float, allowed: Floats, *, rejected: bool) -> float | None:
        """Return None if the loads are smooth over a step, or else the length to try next.

        They are smooth if their departure from a cubic in time moves no field by more than is `allowed`. If they
        jump, the next step ends there.
        """
        if self.survey is None:
            return None
        system, transport = self.system, self.system.transport
        start, end = self.load_time(level.t), self.load_time(level.t + dt)
        suspects = self.survey.suspects(start, end)
        if not (start < end and (suspects or rejected or dt * SAMPLES > self.survey.end - self.origin)):
            return None
        count = 1 + math.floor(SAMPLES * dt / max(self.survey.end - self.origin, dt))
        checks = [(start + (k + 0.5) / count * (end - start), dt / count) for k in range(count)]
        curvature = system.bulk.density.usual_curvature() or math.inf
        units = system.fields.spread(allowed)

        def effect(t: float) -> Floats:
            f, g = system.loads(t, level, exact=False)
            forces = system.partition.phi.assembled(g) / (curvature * transport.node_masses)
            own = np.array([dt * transport.lumped_inverse(f), forces]) / units
            return np.concatenate([*own, *self.further_effects(t, dt)])

        def size(values: Floats) -> float:
            return system.partition.largest(np.abs(values).max())[0]

        nodes = (start + NODES * (end - start)).clip(start, end).tolist()
        known, weights = np.array([effect(t) for t in nodes]), np.linalg.inv(np.vander(NODES))
        # Each sample is also off by what the loads change within the rounding of t.
        noise = 1e-13 * np.abs(known).max(axis=0) + np.ptp(known, axis=0) * min(1, 8 * math.ulp(end) / (end - start))
        totals, worst = np.zeros((2, known.shape[1])), (0.0, end)
        for total, samples in zip(totals, (checks, suspects), strict=True):
            for t, duration in samples:
                cubic = np.vander([(t - start) / (end - start)], 4)[0] @ weights @ known
                departure = np.maximum(np.abs(effect(t) - cubic) - noise, 0)
                total += duration / dt * departure
                worst = max(worst, (size(departure), t))
        if size(totals) <= 1:
            return None
        times = sorted({*nodes, worst[1]})
        changes = [size(effect(b) - effect(a)) for a, b in pairwise(times)]
        k = int(np.argmax(changes))
        jump = located_jump(effect, size, times[k], times[k + 1])
        return dt if jump is not None and self.add_jumps([jump]) else dt / 3

    def memory(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        return super().memory()[0], {} if self.survey is None else {"survey": self.survey.table}

    def restore(self, t: float, numbers: dict[str, Any], arrays: dict[str, Floats]) -> bool:
        self.survey = Survey(arrays["survey"]) if "survey" in arrays else None
        return super().restore(t, numbers, arrays)

    def take_over(self, old: Self, level: TimeLevel, carrier: Carrier) -> TimeLevel:
        self.survey = old.survey
        return super().take_over(old, level, carrier)
