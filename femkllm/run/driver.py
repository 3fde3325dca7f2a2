"""The one driver: it steps a scheme on a system, keeps the history, and calls whoever watches."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np

from femkllm._support import checks
from femkllm._support.errors import RESOLUTION, InputError, warn
from femkllm._support.types import Floats
from femkllm.adapt.remesher import mesh_policy
from femkllm.diagnostics.history import History
from femkllm.diagnostics.measures import check_measures, measured
from femkllm.diagnostics.setting import Setting
from femkllm.initial.faint_data import faint_data
from femkllm.initial.first_flow import velocity_function
from femkllm.linalg.choice import SOLVERS
from femkllm.output.nodal_fields import state_of, with_motion
from femkllm.output.state import State
from femkllm.parallel.world import current_world
from femkllm.physics.model import Model
from femkllm.run.data_check import missed_by_mesh
from femkllm.run.flow_checks import FlowChecks
from femkllm.run.resolution import STEPS, Resolution
from femkllm.schemes import Scheme
from femkllm.schemes.base import Stepper
from femkllm.spaces import Space
from femkllm.system import System, TimeLevel
from femkllm.system.data import Datum

LIKE_PHI = ("phi", "change", "correction")  # the vectors of a time level, beside w


class Driver:
    """A run in progress, without any output. It begins with `start` or `restored`."""

    level: TimeLevel
    _previous: TimeLevel
    _horizon = -math.inf  # up to which the mesh has been held against the data that change

    def __init__(self, model: Model, space: Space, scheme: Scheme, solver: str, measure: Any = None) -> None:
        checks.instance("model", model, Model, "Model(epsilon=0.02)")
        checks.instance("space", space, Space, "FEM(mesh) or FDM(size, cells)")
        checks.instance("scheme", scheme, Scheme, "ImplicitBDF(tol=1e-5) or StabilizedEuler(dt=1e-5)")
        self.scheme, self.measures = scheme, check_measures(measure)
        policy = mesh_policy(space)
        self.system = System(model, space, checks.choice("solver", solver, SOLVERS))
        self.history = History(self.system, self.measures, policy.columns)
        stepper = scheme.stepper(self.system)
        self.meshes = policy(self.system, scheme)
        self.stopping, self._flow_checks = False, FlowChecks()
        self.missed: dict[str, str] = {}  # the warnings of data that the mesh or the steps miss
        self._attach(stepper, "")

    def _attach(self, stepper: Stepper, finding: str) -> None:
        """Set all that belongs to one mesh."""
        self.system, self.stepper = stepper.system, stepper
        self.setting = Setting.of(self.system.model, self.system.layout)
        self.resolution = Resolution(self.system, finding)
        self._last_gathered: tuple[TimeLevel, Floats, Floats, Floats] | None = None

    def start(self, initial: Any, t: float = 0.0, initial_wall: Any = None, initial_velocity: Any = None) -> None:
        velocity = velocity_function(initial_velocity, initial, self.system)
        stepper, level = self.meshes.started(self.stepper, initial, t, initial_wall, velocity)
        stepper.begin(t)
        steady = [datum for datum in self.system.forcing.data if not (datum.changes or self.system.space.adapts)]
        self._check_mesh(
            stepper, steady + faint_data(stepper.system, level, initial, initial_wall, velocity), (t, t, t)
        )
        self._accept(stepper, level, level)
        self.gather()

    def _accept(self, stepper: Stepper, old: TimeLevel, new: TimeLevel) -> None:
        if stepper is not self.stepper:
            self._attach(stepper, self.resolution.finding)
        self._previous, self.level = old, new
        self.history.record(new, self.meshes.values)
        if self.measures:
            state = self.state_at(self.t)
            self.history.complete(self.system.world.on_root(lambda: measured(self.measures, state)))
        if self.history.length % STEPS == 1:
            self._look()

    def _look(self) -> None:
        self.resolution.look(self.level.phi)
        if self.system.flow:
            stepper = self.stepper
            self._flow_checks.look(self.system, self.level, self.t - stepper.epoch, stepper.speed_scale(self.level))
            self.missed |= self._flow_checks.findings

    @property
    def t(self) -> float:
        return self.level.t

    @property
    def stats(self) -> dict[str, int]:
        steps = {"steps": self.history.length - 1, "rejected": self.stepper.rejected}
        return steps | self.system.solves.counts | self.meshes.stats

    def advance(self, t_end: float = math.inf) -> None:
        with np.errstate(all="ignore"):  # The schemes check that each step's energy is finite.
            stepper, old, new = self.meshes.stepped(self.stepper, self.level, t_end)
        if self.system.forcing.changing and (t_end if t_end < math.inf else new.t) > self._horizon:
            span = stepper.outlook(self.t, new.t, t_end)
            self._check_mesh(stepper, [] if self.system.space.adapts else self.system.forcing.changing, span)
            self._horizon = span[2]
        self._accept(stepper, old, new)

    def check_end(self, t_end: Any) -> float:
        end = checks.non_negative("t_end", t_end)
        if not self.reached(self.t, by=end):
            raise InputError(f"t_end = {end:.14g} lies before the current time, {self.t:.14g}. Time only runs forward.")
        self.stepper.check_span(end - self.t)
        return end

    def add_jumps(self, jumps: Any) -> None:
        self.stepper.add_jumps(checks.reals("jumps", [jumps] if np.isscalar(jumps) else jumps))

    def reached(self, t: float, by: float | None = None) -> bool:
        """Tell whether `t` is no later than `by`, or than now, but for rounding."""
        return t <= (self.t if by is None else by) + self.stepper.slack(t)

    def drive(self, t_end: float, steady_rate: float, watchers: Iterable[Callable[[Self], Any]]) -> None:
        """Call the watchers now and after each step, until `t_end`, a steady state, or one sets `stopping`."""
        self.stopping = False
        with np.errstate(all="ignore"):
            self._note("steps", "" if "steps" in self.missed else self.stepper.missed_loads(self.t, t_end))
        while True:
            if self.reached(t_end):
                self.level.t = self.history.rows[-1, 0] = t_end
            for watcher in watchers:
                watcher(self)
            if self.t == t_end or self.system.world.largest(self.stopping) or self._is_steady(steady_rate):
                self._look()
                return
            self.advance(t_end)

    def _note(self, kind: str, message: str) -> None:
        if message:
            self.missed[kind] = message
            warn(message, RESOLUTION)

    def _check_mesh(self, stepper: Stepper, data: list[Datum], span: tuple[float, float, float]) -> None:
        """An adaptive mesh integrates the model's functions however narrow they are, so it needs no check of those."""
        if data and "mesh" not in self.missed:
            system, on_root = stepper.system, stepper.system.world.on_root
            with np.errstate(all="ignore"):
                found = on_root(lambda: missed_by_mesh(system, data, span, stepper.jumps, stepper.oversampling))
            self._note("mesh", found)

    def _is_steady(self, rate: float) -> bool:
        level, flow = self.level, self.system.flow
        if not (rate > 0 and level.dt > 0 and self.system.norms.rms(level.change) < rate * level.dt):
            return False
        allowed = rate * level.dt * self.stepper.speed_scale(level)
        return flow is None or flow.speed(level.flow - self._previous.flow) <= allowed

    def state_at(self, t: float) -> State:
        """Return the state at a time in the last step."""
        old, new, layout = self._previous, self.level, self.system.layout
        if old is new or self.reached(new.t, by=t):
            phi, w, flow = self._gathered(new)
        else:
            with np.errstate(all="ignore"):
                phi, w, flow = self._whole(*self.stepper.between(old, new, t), self.stepper.flow_between(new, t))
        return with_motion(state_of(layout, t, phi, w, self.setting), self.system, flow)

    def gather(self) -> None:
        """Collect the current fields. All processes do so before the user has control, so one alone may look after."""
        self._gathered(self.level)

    def _gathered(self, level: TimeLevel) -> tuple[Floats, Floats, Floats]:
        if self._last_gathered is None or self._last_gathered[0] is not level:
            self._last_gathered = level, *self._whole(level.phi, level.w, level.flow)
        return self._last_gathered[1:]

    def _whole(self, phi: Floats, w: Floats, flow: Floats) -> tuple[Floats, Floats, Floats]:
        partition = self.system.partition
        return (
            partition.phi.gather(phi),
            partition.w.gather(w),
            partition.flow.gather(flow) if self.system.flow else flow,
        )

    def memory(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        """Return all that `restored` needs: numbers for JSON, and arrays that do not depend on the processes."""
        level, system = self.level, self.system
        (stepper, of_stepper), (mesh, of_mesh) = self.stepper.memory(), self.meshes.memory()
        numbers = {
            "t": level.t,
            "dt": level.dt,
            "dissipation": level.dissipation,
            "added": (level.added, level.gain),
            "solver": system.solves.solver_name,
            "stepper": stepper,
            "mesh": mesh,
            "stats": self.stats,
        }
        arrays = {name: system.partition.phi.gather(getattr(level, name)) for name in LIKE_PHI}
        arrays |= {"w": system.partition.w.gather(level.w), "history": self.history.rows}
        arrays |= {"flow": system.partition.flow.gather(level.flow)} if system.flow else {}
        return numbers, arrays | of_stepper | of_mesh

    @classmethod
    def restored(
        cls,
        model: Model,
        space: Space,
        scheme: Scheme,
        numbers: dict[str, Any],
        arrays: dict[str, Floats],
        measure: Any = None,
    ) -> Self:
        # The same solver as before repeats the run exactly, if it can run here at all.
        same = numbers["solver"] in SOLVERS and current_world().size == 1
        driver = cls(model, space, scheme, numbers["solver"] if same else "auto", measure)
        driver.restore(numbers, arrays)
        return driver

    def restore(self, numbers: dict[str, Any], arrays: dict[str, Floats]) -> None:
        system, t = self.system, numbers["t"]
        phi, change, correction = (system.partition.phi.scatter(arrays[name]) for name in LIKE_PHI)
        vectors = phi, system.partition.w.scatter(arrays["w"]), change, correction
        measured = numbers["dissipation"], *system.energy.evaluate(phi)
        level = TimeLevel(t, numbers["dt"], *vectors, *measured, *numbers["added"])
        if system.flow:
            level = system.with_flow(level, system.partition.flow.scatter(arrays["flow"]))
        self.level = self._previous = level
        self.gather()
        self.stepper.restore(t, numbers["stepper"], arrays)
        self.meshes.restore(t, numbers["mesh"], arrays)
        self.history.restore(arrays["history"])
        system.solves.counts = {name: numbers["stats"][name] for name in system.solves.counts}
