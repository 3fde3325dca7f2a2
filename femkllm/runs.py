"""The public ways to run: `solve`, `Simulation` and `load`. They wire the driver to its output."""

import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from femkllm import _checks
from femkllm._types import PathLike
from femkllm.errors import FemkllmError, InputError
from femkllm.model import Model
from femkllm.output import checkpoint
from femkllm.output.checkpoint import Checkpoint
from femkllm.output.description import describe, difference, rebuild, rebuild_space
from femkllm.output.folder import Folder, Plan
from femkllm.output.frames import StoredFrames
from femkllm.output.interrupts import Interrupted, deferred_signals
from femkllm.output.progress import progress_display
from femkllm.output.result import Result
from femkllm.output.times import Due, listed_times
from femkllm.schemes import Scheme
from femkllm.simulation import Driver
from femkllm.spaces import Space
from femkllm.state import State

Callback = Callable[["Simulation"], Any]


class Simulation(Driver):
    """A run that the caller drives, with `step` or `run`. The arguments are those of `solve`."""

    _folder: Folder | None = None
    _case: dict[str, Any] | None = None  # the case file that it came from, to be kept with the output

    def run(
        self,
        t_end: float | None = None,
        *,
        save_at: Sequence[float] = (),
        out: PathLike | None = None,
        progress: bool = False,
        callbacks: Sequence[Callback] = (),
        steady_rate: float | None = None,
        frames: float | Sequence[float] | None = None,
        checkpoint_seconds: float | None = None,
        overwrite: bool = False,
    ) -> Result:
        """Run to `t_end`; the options are those of `solve`.

        A simulation that was resumed from a folder, or has written to one, goes on writing there, and takes
        what is not given here from that run.
        """
        folder = self._folder
        if out is not None and (folder is None or _checks.path("out", out).resolve() != folder.path):
            folder = Folder(_checks.path("out", out).resolve(), Plan(case=self._case), overwrite=overwrite)
        if t_end is None and self._folder is not None:
            t_end = max(self._folder.plan.t_end, self.t)
        if folder is None and frames is not None:
            raise InputError("frames are written to a folder: give `out`, or use save_at to keep states in memory.")
        plan = self._planned(folder.plan if folder else Plan(), t_end, steady_rate, frames, checkpoint_seconds)
        times = listed_times("save_at", save_at, self, plan.t_end)
        plan.frame_times = sorted({*plan.frame_times, *times})
        given = _checks.sequence("callbacks", [callbacks] if callable(callbacks) else callbacks)
        for callback in given:
            _checks.function("Each callback", callback, "of the simulation")

        due, snapshots = Due(times), list[State]()
        watchers: list[Callback] = [lambda simulation: snapshots.extend(due.states(simulation))]
        with ExitStack() as stack:
            if folder is not None:
                folder.plan = plan
                signals = stack.enter_context(deferred_signals())
                stack.enter_context(folder.recording(self))
                self._folder = folder
                watchers += [folder, lambda _: self._heed(signals, folder)]
            if progress and self._system.world.rank == 0:
                watchers.append(stack.enter_context(progress_display(plan.t_end)))
            if given:
                watchers.append(lambda _: self._call(given))
            self._drive(plan.t_end, plan.steady_rate, watchers)
            history = {name: column.copy() for name, column in self.history.items()}
            result = Result(
                **vars(self.state),
                snapshots=snapshots,
                history=history,
                stats=self.stats,
                space=self.space,
                _wall_facets=self._system.layout.wall_facets,
            )
            if folder is not None:
                folder.finish(self, result)
                self._heed(signals, folder)
        return result

    def _planned(self, old: Plan, t_end: Any, steady_rate: Any, frames: Any, checkpoint_seconds: Any) -> Plan:
        plan = replace(old, t_end=self._check_end(t_end))
        if steady_rate is not None:
            plan.steady_rate = _checks.non_negative("steady_rate", steady_rate)
        if checkpoint_seconds is not None:
            plan.checkpoint_seconds = _checks.non_negative("checkpoint_seconds", checkpoint_seconds, infinite=True)
        if np.isscalar(frames):
            plan.frame_interval, plan.frame_times = _checks.positive("frames", frames), []
        elif frames is not None:
            plan.frame_interval, plan.frame_times = None, listed_times("frames", frames, self, plan.t_end)
        return plan

    def _call(self, callbacks: Sequence[Callback]) -> None:
        self._gathered(self._level)
        self._system.world.on_all(lambda: [callback(self) for callback in callbacks])

    def _heed(self, signals: list[int], folder: Folder) -> None:
        if number := self._system.world.largest(max(signals, default=0)):
            folder.save(self)
            command = f"femkllm resume {shlex.quote(str(folder.path))}"
            raise Interrupted(f"Stopped at t = {self.t:g}, and saved. Go on with: {command}", number)

    @classmethod
    def resume(cls, folder: PathLike, *, model: Model | None = None) -> Self:
        """Restore the simulation of an output folder; `run()` then goes on as if it had never stopped.

        A checkpoint holds no code. If the model has functions of yours, pass the same `model` in again.
        """
        path = _checks.path("folder", folder)
        stamp, saved = checkpoint.stamp(path), Checkpoint.read(path)
        header = saved.header
        if model is not None and (change := difference(header["model"], describe(model), "model")):
            raise InputError(
                f"This is not the model of the run in {path}: {change}. To change the model, start a new run "
                "from load(folder).phi."
            )
        with _distrusting(path):
            simulation = cls._restored(
                model or rebuild(header["model"], "model"),
                rebuild_space(header["space"], saved.arrays),
                rebuild(header["scheme"], "scheme"),
                header["simulation"],
                saved.arrays,
            )
            simulation._folder = Folder(path.resolve(), Plan(**header["output"]), stamp=stamp)
        return simulation


def solve(
    model: Model,
    space: Space,
    initial: Any,
    *,
    t_end: float,
    scheme: Scheme | None = None,
    solver: str = "auto",
    save_at: Sequence[float] = (),
    out: PathLike | None = None,
    progress: bool = False,
    callbacks: Sequence[Callback] = (),
    steady_rate: float | None = None,
    frames: float | Sequence[float] | None = None,
    checkpoint_seconds: float | None = None,
    overwrite: bool = False,
) -> Result:
    """Solve `model` on `space` from t = 0 to exactly `t_end`.

    Args:
        initial: φ at t = 0: a number, an array in the order of `space.points`, or a function of x[0], x[1], ….
        scheme: `AdaptiveBDF2()` unless given.
        solver: "auto", "direct", "superlu" or "iterative".
        save_at: times whose states go into `result.snapshots`. Asking for them never changes the run.
        out: a folder for the history, frames (at the start, at `save_at` and at the end), a summary and checkpoints.
        progress: whether to show a progress bar on standard error.
        callbacks: functions that get the simulation at the start and after each step; they may call its `stop`.
        steady_rate: stop early once the root mean square of φ_t, in the bulk and on each wall, is below this.
        frames: an interval or a list of times for more frames in `out`. These are not kept in memory.
        checkpoint_seconds: the wall time between checkpoints, beside those with each frame; 60 unless given.
        overwrite: whether to replace results that `out` already holds.
    """
    _checks.non_negative("t_end", t_end)
    return Simulation(model, space, initial, scheme=scheme, solver=solver).run(
        t_end,
        save_at=save_at,
        out=out,
        progress=progress,
        callbacks=callbacks,
        steady_rate=steady_rate,
        frames=frames,
        checkpoint_seconds=checkpoint_seconds,
        overwrite=overwrite,
    )


def load(folder: PathLike) -> Result:
    """Return the run in an output folder as of its last checkpoint. Its snapshots are the frames, read on demand."""
    path = _checks.path("folder", folder)
    saved = Checkpoint.read(path)
    header, arrays = saved.header, saved.arrays
    with _distrusting(path):
        space = rebuild_space(header["space"], arrays)
        phi, wall_nodes = arrays["phi"][space._dof_of_node], arrays["wall_nodes"]
        return Result(
            *(header["simulation"]["t"], phi, arrays["mu"], phi[wall_nodes], arrays["mu_surface"], wall_nodes),
            snapshots=StoredFrames(path, header["output"]["frames"], wall_nodes),
            history=dict(zip(header["columns"], arrays["history"].T.copy(), strict=True)),
            stats=header["simulation"]["stats"],
            space=space,
            _wall_facets=arrays["wall_facets"],
        )


@contextmanager
def _distrusting(folder: Path) -> Iterator[None]:
    """Blame the checkpoint if its contents do not fit together."""
    try:
        yield
    except FemkllmError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise checkpoint.damaged(folder, error) from error
