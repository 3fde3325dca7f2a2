"""The one driver: it steps a scheme on a system, keeps the history, and calls whoever watches."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np

from femkllm import _checks
from femkllm._types import Floats
from femkllm._world import current_world
from femkllm.diagnostics import History
from femkllm.errors import InputError
from femkllm.initial import initial_level
from femkllm.linalg.choice import SOLVERS
from femkllm.model import Model
from femkllm.schemes import AdaptiveBDF2, Scheme
from femkllm.spaces import FEM, Space
from femkllm.state import State
from femkllm.system import Level, System


class Driver:
    """A run in progress, without any output. Users meet it as `Simulation`."""

    def __init__(
        self, model: Model, space: Space, initial: Any, *, scheme: Scheme | None = None, solver: str = "auto"
    ) -> None:
        self._set_up(model, space, AdaptiveBDF2() if scheme is None else scheme, solver)
        self._level = self._previous = initial_level(self._system, initial)
        self._history.record(self._level)
        self._gathered(self._level)

    def _set_up(self, model: Model, space: Space, scheme: Scheme, solver: str) -> None:
        _checks.instance("model", model, Model, "Model(epsilon=0.02)")
        _checks.instance("space", space, Space, "FEM(mesh) or FDM(size, cells)")
        _checks.instance("scheme", scheme, Scheme, "StabilizedEuler(dt=1e-5), BDF2(dt=1e-5) or AdaptiveBDF2()")
        self.model, self.space, self.scheme = model, space, scheme
        self._system = _make_system(model, space, _checks.choice("solver", solver, SOLVERS))
        self._stepper = scheme._start(self._system)
        self._history = History(self._system)
        self._stopping = False
        self._last_gathered: tuple[Level, Floats, Floats] | None = None

    @property
    def t(self) -> float:
        return self._level.t

    @property
    def state(self) -> State:
        """The current fields, as copies."""
        return self._state_at(self.t)

    @property
    def history(self) -> dict[str, Floats]:
        """Read-only arrays with one entry for the start and one for each step so far."""
        return self._history.columns()

    @property
    def stats(self) -> dict[str, int]:
        return {
            "steps": self._history.length - 1,
            "rejected": self._stepper.rejected,
            "linear_solves": self._system.linear_solves,
            "factorizations": self._system.factorizations,
            "iterations": self._system.iterations,
        }

    def step(self) -> State:
        """Take one step and return the new state. If it fails, the simulation stays where it was."""
        self._advance(math.inf)
        return self.state

    def stop(self) -> None:
        """End the current `run` after this step. It is meant for callbacks."""
        self._stopping = True

    def __repr__(self) -> str:
        return f"<Simulation at t = {self.t:g} after {self.stats['steps']:,} steps of {self.scheme!r}>"

    def _advance(self, t_end: float) -> None:
        with np.errstate(all="ignore"):  # The schemes check that each step's energy is finite.
            level = self._stepper.advance(self._level, t_end)
        self._previous, self._level = self._level, level
        self._history.record(level)

    def _check_end(self, t_end: Any) -> float:
        end = _checks.non_negative("t_end", t_end)
        if not self._reached(self.t, by=end):
            raise InputError(f"t_end = {end:.14g} lies before the current time, {self.t:.14g}. Time only runs forward.")
        self._stepper.check_span(end - self.t)
        return end

    def _reached(self, t: float, by: float | None = None) -> bool:
        """Tell whether `t` is no later than `by`, or than now, but for rounding."""
        return t <= (self.t if by is None else by) + self._stepper.slack(t)

    def _drive(self, t_end: float, steady_rate: float, callbacks: Iterable[Callable[[Self], Any]]) -> None:
        """Call the callbacks now and after each step, until `t_end`, a steady state or a call of `stop`."""
        self._stopping = False
        while True:
            if self._reached(t_end):
                self._level.t = self._history.rows[-1, 0] = t_end
            for callback in callbacks:
                callback(self)
            if self.t == t_end or self._system.world.largest(self._stopping) or self._is_steady(steady_rate):
                return
            self._advance(t_end)

    def _is_steady(self, rate: float) -> bool:
        return rate > 0 and self._level.dt > 0 and self._system.rms(self._level.change) < rate * self._level.dt

    def _state_at(self, t: float) -> State:
        """Return the state at a time in the last step. Linear interpolation keeps the mass and the order."""
        old, new, layout = self._previous, self._level, self._system.layout
        if old is new or self._reached(new.t, by=t):
            return layout.state(t, *self._gathered(new))
        back = (new.t - t) / (new.t - old.t)
        return layout.state(
            t, *(b + back * (a - b) for a, b in zip(self._gathered(old), self._gathered(new), strict=True))
        )

    def _gathered(self, level: Level) -> tuple[Floats, Floats]:
        """Return the whole of φ and w. All processes call this before the user has control, so one alone may after."""
        if self._last_gathered is None or self._last_gathered[0] is not level:
            gather, size = self._system.gather, self._system.layout.size
            self._last_gathered = level, gather(level.phi), gather(level.solution)[size:]
        return self._last_gathered[1:]

    def _memory(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        """Return all that `_restored` needs: numbers for JSON, and arrays that do not depend on the processes."""
        level, system = self._level, self._system
        numbers = {
            "t": level.t,
            "dt": level.dt,
            "dissipation": level.dissipation,
            "solver": system.solver_name,
            "stepper": self._stepper.memory(),
            "stats": self.stats,
        }
        arrays = {name: system.gather(getattr(level, name)) for name in ("phi", "change", "solution")}
        return numbers, {**arrays, "history": self._history.rows}

    @classmethod
    def _restored(
        cls, model: Model, space: Space, scheme: Scheme, numbers: dict[str, Any], arrays: dict[str, Floats]
    ) -> Self:
        driver = cls.__new__(cls)
        # The same solver as before repeats the run exactly, if it can run here at all.
        same = numbers["solver"] in SOLVERS and current_world().size == 1
        driver._set_up(model, space, scheme, numbers["solver"] if same else "auto")
        system = driver._system
        phi, change, solution = (system.scatter(arrays[name]) for name in ("phi", "change", "solution"))
        level = Level(numbers["t"], numbers["dt"], phi, change, solution, numbers["dissipation"], *system.evaluate(phi))
        driver._level = driver._previous = level
        driver._gathered(level)
        driver._stepper.restore(numbers["stepper"])
        driver._history.restore(arrays["history"])
        for name in ("linear_solves", "factorizations", "iterations"):
            setattr(system, name, numbers["stats"][name])
        return driver


def _make_system(model: Model, space: Space, solver: str) -> System:
    world = current_world()
    if world.distributed and isinstance(space, FEM) and solver in ("auto", "iterative"):
        from femkllm.distributed import DistributedSystem

        return DistributedSystem(model, space, world)
    if world.size > 1:
        cause = f"solver = {solver!r}" if isinstance(space, FEM) else "The finite-difference backend"
        raise InputError(
            f"{cause} runs on one process, but mpiexec started {world.size}. Use finite elements and "
            "solver = 'auto', or start without mpiexec."
        )
    return System(model, space, solver)
