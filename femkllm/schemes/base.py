"""What a scheme must offer, and the clock of those with a fixed step."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from operator import attrgetter
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from femkllm._support import checks
from femkllm._support.errors import ArgumentError, SolverError
from femkllm._support.parameters import Parameters
from femkllm._support.types import Floats
from femkllm.linalg.saddle import Work
from femkllm.schemes.linear_step import Solved
from femkllm.schemes.survey import MOST_SAMPLES, missed_by_steps
from femkllm.system import System, TimeLevel

MOST_STEPS = 10**8  # whose history alone takes 10 GB
AHEAD = 4  # A run with no end looks at its loads up to this many times the time that it has run for.
LEAST_TOL = 1e-10
MARGIN = 16  # rounding errors of t, by which the loads are taken beside a jump and not on it


class NotFinite(SolverError):
    """A step's result is not finite; a shorter step may do better."""


class Carrier(Protocol):
    """Takes vectors to a new mesh: `adapt.transfer.Transfer`, which lives in a layer above."""

    def values(self, v: Floats) -> Floats: ...
    def potentials(self, w: Floats) -> Floats: ...
    def phi(self, phi: Floats) -> Floats: ...
    def change(self, v: Floats) -> Floats: ...
    def flow(self, flow: Floats) -> Floats: ...


class Stepper(ABC):
    """A scheme at work on one system."""

    # The attributes that change from step to step; they are replaced, and never changed in place. A checkpoint stores
    # the `remembered` ones as JSON, and they go along to a new mesh. The `held` ones are made of arrays.
    remembered: ClassVar[tuple[str, ...]] = ("origin", "rejected", "jumps")
    held: ClassVar[tuple[str, ...]] = ()
    takes_noise: ClassVar[bool] = False
    takes_flow: ClassVar[bool] = False
    rejected = 0
    origin = 0.0  # the time at which the run began
    epoch = 0.0  # the same or, if a scheme starts anew at a jump of the loads, the time of the last one
    jumps: tuple[float, ...] = ()  # the times at which the loads are known to jump, in order
    window = (-math.inf, math.inf)  # in which the step in hand takes its loads
    oversampling = 1.0  # how many times more closely than usual the loads are watched

    def __init__(self, system: System) -> None:
        if system.model.noise and not self.takes_noise:
            raise ArgumentError(
                "noise",
                f"= {system.model.noise:g} needs steps of a fixed length that do not look back. Use "
                'StabilizedEuler(dt) (in a case: scheme = "stabilized-euler" and dt).',
            )
        if system.flow and not self.takes_flow:
            raise ArgumentError(
                "scheme", "must be the default, ImplicitBDF, as no other solves for a fluid's flow. Leave it out."
            )
        self.system = system

    @abstractmethod
    def advance(self, level: TimeLevel, t_end: float) -> TimeLevel:
        """Return the level after one step, which ends at `t_end` at the latest."""

    def begin(self, t: float) -> None:
        self.origin = self.epoch = t

    def check_span(self, span: float) -> None:  # noqa: B027
        """Raise if a run of that length is out of reach."""

    def missed_loads(self, t: float, t_end: float) -> str:
        """Return a warning if the steps from `t` on are going to miss some of the loads."""
        return ""

    def forget_loads(self) -> None:  # noqa: B027
        """Drop what is known of the loads ahead, as the mesh now sees more of them."""

    def slack(self, t: float) -> float:
        """Return how near a time must be to `t` to be the same but for rounding."""
        return 1e-13 * abs(t - self.origin) + 4 * math.ulp(t)

    def just_after(self, t: float) -> float:
        return t + MARGIN * math.ulp(t)

    def add_jumps(self, times: Iterable[float]) -> bool:
        """Note those of the times that are new, and tell whether there were any."""
        jumps = list(self.jumps)
        for t in times:
            k = bisect_right(jumps, t)
            if all(abs(t - known) > MARGIN * math.ulp(t) for known in jumps[max(k - 1, 0) : k + 1]):
                jumps.insert(k, t)
        self.jumps, old = tuple(jumps), self.jumps
        return len(jumps) > len(old)

    def last_jump(self, t: float) -> float:
        k = bisect_right(self.jumps, t + self.slack(t))
        return self.jumps[k - 1] if k else -math.inf

    def next_stop(self, t: float, t_end: float) -> float:
        """Return the next jump or the end, and keep the `window` of the loads between the jumps on both sides."""
        k = bisect_right(self.jumps, t + self.slack(t))
        jump = self.jumps[k] if k < len(self.jumps) else math.inf
        self.window = (
            self.just_after(self.jumps[k - 1]) if k else -math.inf,
            jump - MARGIN * math.ulp(jump) if jump < math.inf else jump,
        )
        return jump if jump < math.inf and jump + self.slack(jump) < t_end else t_end

    def load_time(self, t: float) -> float:
        return min(max(t, self.window[0]), self.window[1])

    def between(self, old: TimeLevel, new: TimeLevel, t: float) -> tuple[Floats, Floats]:
        """Return φ and w at a time in the last step. A straight line keeps the mass, and the order up to two."""
        back = (new.t - t) / (new.t - old.t)
        return new.phi + back * (old.phi - new.phi), new.w + back * (old.w - new.w)

    def speed_scale(self, level: TimeLevel) -> float:
        """Return the speed that a flow's changes and its errors in space are measured against."""
        return level.speed

    def flow_between(self, new: TimeLevel, t: float) -> Floats:
        """Return the flow at a time in the last step."""
        return new.flow

    def outlook(self, now: float, t: float, t_end: float) -> tuple[float, float, float]:
        """Return the run's origin, and the times between which to look ahead at the loads, so as to cover `t`."""
        return self.origin, self.just_after(now), t_end if t_end < math.inf else self.origin + AHEAD * (t - self.origin)

    def restart(self) -> None:  # noqa: B027
        """Forget the past, and choose the steps anew."""

    def snapshot(self, names: Iterable[str] = ()) -> dict[str, Any]:
        """Return where the stepper stands, or just the named attributes."""
        names = tuple(names) or self.remembered + self.held
        return dict(zip(names, attrgetter(*names)(self), strict=True))

    def rewind(self, snapshot: dict[str, Any]) -> None:
        for name, value in snapshot.items():
            owner, _, attribute = name.rpartition(".")
            setattr(getattr(self, owner) if owner else self, attribute, value)

    def memory(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        """Return what a checkpoint holds: numbers for JSON, and arrays that are gathered from all processes."""
        return self.snapshot(self.remembered), {}

    def restore(self, t: float, numbers: dict[str, Any], arrays: dict[str, Floats]) -> bool:
        """Go on at `t` from a `memory`, and tell whether that was whole.

        Its values are hints, which make a resumed run repeat an unbroken one. If one is missing, the steps restart.
        """
        self.begin(t)
        self.rewind({name: numbers[name] for name in self.remembered if name in numbers})
        self.jumps = tuple(self.jumps)
        if not (whole := numbers.keys() >= set(self.remembered)):
            self.begin(t)
            self.restart()
        return whole

    def release(self) -> None:
        """Free the factors, to make room for those of another mesh. They are made again if they are needed."""
        self.system.solves.cache.clear()

    def take_over(self, old: Self, level: TimeLevel, carrier: Carrier) -> TimeLevel:
        """Go on where a stepper on another mesh stands, and return its `level` on this mesh."""
        self.rewind(old.snapshot((*self.remembered, "window", "oversampling")))
        vectors = {"w": carrier.potentials(level.w), "correction": carrier.values(level.correction)}
        return self.system.revised(level, carrier.phi(level.phi), change=carrier.change(level.change), **vectors)

    def level_after(
        self, old: TimeLevel, t: float, dt: float, change: Floats, solved: Solved, carried: float = 0.0
    ) -> TimeLevel:
        """Return the level after a linear step. `carried` is the inflow that the formula takes from the last step."""
        phi, gain = old.phi + change, carried + solved.inflow / self.system.layout.mass_unit
        results = solved.correction, solved.dissipation, *self.system.energy.evaluate(phi)
        level = TimeLevel(t, dt, phi, solved.w, change, *results, old.added + gain, gain)
        if not math.isfinite(level.energy):
            raise NotFinite(
                f"The solution stopped being finite in the step from t = {old.t:g} to {t:g}. Check that the "
                "potential is defined for all values and that its max_curvature holds, and use a smaller step "
                "or more stabilisation."
            )
        return level


class Scheme(Parameters, ABC):
    """The parameters of a scheme, which many simulations can share."""

    @abstractmethod
    def stepper(self, system: System) -> Stepper: ...


class FixedStepper(Stepper):
    """Counts its steps from `origin` and multiplies, since a sum of steps would drift."""

    remembered = (*Stepper.remembered, "count")
    count = 0

    def __init__(self, system: System, dt: float) -> None:
        super().__init__(system)
        self.dt = dt

    @abstractmethod
    def step(self, level: TimeLevel, t: float, dt: float) -> TimeLevel:
        """Return the level at `t`, one step of `dt` later."""

    def restart(self) -> None:
        self.count = 0

    def advance(self, level: TimeLevel, t_end: float) -> TimeLevel:
        t_end = self.next_stop(level.t, t_end) if self.jumps else t_end
        if self.jumps and self.last_jump(level.t) >= level.t - self.slack(level.t):
            level = replace(level, dt=0.0)  # The past says nothing of what follows a jump.
        t = self.origin + (self.count + 1) * self.dt
        if t > t_end + self.slack(t):
            new = self.step(level, t_end, t_end - level.t)
            self.origin, self.count = t_end, 0
        else:
            new = self.step(level, t if t < t_end - self.slack(t) else t_end, self.dt)
            self.count += 1
        return new

    def slack(self, t: float) -> float:
        return super().slack(t) + 1e-9 * min(self.dt, t)

    def missed_loads(self, t: float, t_end: float) -> str:
        # Steps that are far shorter than the survey's gaps see more than it does.
        if not self.system.forcing.changing or not 0 < t_end - t < MOST_SAMPLES * self.dt:
            return ""
        edges = [t, *(jump for jump in self.jumps if t < jump < t_end), t_end]
        stretches = [
            np.append(np.arange(self.just_after(a), b, self.dt), b - MARGIN * math.ulp(b)) for a, b in pairwise(edges)
        ]
        ends = np.unique(np.concatenate(stretches))
        return missed_by_steps(self.system, ends) if len(ends) > 1 else ""

    def check_span(self, span: float) -> None:
        refuse_too_many_steps(self.dt, span)
        steps = max(span / self.dt, 100)  # A short run is often the first of many.
        self.system.solves.work = Work(1, steps, 15 * steps)


def check_tolerance(name: str, value: Any) -> float:
    tol = checks.positive(name, value)
    if not LEAST_TOL <= tol <= 0.1:
        raise ArgumentError(name, f"must lie between 1e-10 and 0.1, not {tol:g}. The default is 1e-4.")
    return tol


def refuse_too_many_steps(dt: float, span: float, name: str = "dt") -> None:
    if span > MOST_STEPS * dt:
        raise ArgumentError(
            name,
            f"= {dt:g} would take {span / dt:.2g} steps to cover a time of {span:g}, and the limit is "
            f"{MOST_STEPS:.0e}. Use a larger {name}, an earlier end, or let the scheme choose its steps.",
        )
