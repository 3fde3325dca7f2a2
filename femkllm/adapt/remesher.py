"""What becomes of the mesh during a run: it stays, or it follows the interfaces.

A stepper belongs to one system, and so to one mesh. Each method takes the present stepper and returns the next.
"""

import math
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from femkllm._support.errors import InputError, SolverError, muted
from femkllm._support.machine import available_memory
from femkllm._support.types import Floats
from femkllm.adapt.first_mesh import first_mesh
from femkllm.adapt.flow_sizing import FlowNeeds, flow_needs
from femkllm.adapt.marks import Marks, marks_of, times_to_probe
from femkllm.adapt.needs import OUTRUN, Inspector, Needs
from femkllm.adapt.purity import stays_pure
from femkllm.adapt.sizing import Scales, wanted_widths
from femkllm.adapt.transfer import Transfer
from femkllm.initial.faint_data import faint_data
from femkllm.initial.first_flow import with_initial_flow
from femkllm.initial.first_level import initial_level
from femkllm.initial.wall_data import portable
from femkllm.linalg.choice import unannounced
from femkllm.mesh.refine.forest import Forest, TooManyNodes
from femkllm.nonlinear.start import tied
from femkllm.parallel.world import current_world
from femkllm.schemes import Scheme, Stepper
from femkllm.spaces import AdaptiveFEM, Space
from femkllm.system import System, TimeLevel
from femkllm.system.data import Datum

TRAVEL = 0.1  # of the range of a field: how much it may change between two looks at the mesh
LEAP = 0.2  # of that range: a step that changes it by more gets a look at once
SURPLUS = 1.25  # A mesh is coarsened once the cells that φ needs have become fewer by this factor.
BYTES_A_NODE = (2000, 5000, 8000)  # in 1D, 2D and 3D, over the order: well above what a run takes as it remeshes

Position = tuple[Stepper, TimeLevel]  # where a run stands


def mesh_policy(space: Space) -> type["FixedMesh"]:
    if space.adapts and (size := current_world().size) > 1:
        raise InputError(
            f"An adaptive mesh runs on one process, but mpiexec started {size}. Start without mpiexec, or use "
            "FEM on a fixed mesh (in a case: adapt = false)."
        )
    return AdaptiveMesh if space.adapts else FixedMesh


class FixedMesh:
    columns: tuple[str, ...] = ()  # that it adds to the history

    def __init__(self, system: System, scheme: Scheme) -> None:
        self.stats: dict[str, int] = {}
        self.values: tuple[float, ...] = ()  # of those columns, for the latest level

    def started(self, stepper: Stepper, initial: Any, t: float, initial_wall: Any, velocity: Any) -> Position:
        level = initial_level(stepper.system, initial, t, initial_wall)
        return stepper, with_initial_flow(stepper.system, level, velocity)

    def stepped(self, stepper: Stepper, level: TimeLevel, t_end: float) -> tuple[Stepper, TimeLevel, TimeLevel]:
        """Take a step, and return the levels before and after it, on one mesh. If that fails, nothing has changed."""
        old = level if level.dt else tied(stepper.system, level)
        return stepper, old, stepper.advance(old, t_end)

    def memory(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        return {}, {}

    def restore(self, t: float, numbers: dict[str, Any], arrays: dict[str, Floats]) -> None:
        """Undo `memory`."""


class _Watch(NamedTuple):
    """What decides when the mesh is looked at, and changed."""

    travel: list[float]  # of each field since the last look
    demand: float  # for cells: the largest on this mesh
    ranges: Any  # of the fields
    horizon: float  # the time up to which the marks know the given functions


class AdaptiveMesh(FixedMesh):
    """The mesh changes at the start of a step, so that the last step always lies on the current mesh."""

    columns = ("nodes", "remesh_energy")

    def __init__(self, system: System, scheme: Scheme) -> None:
        if noise := system.model.noise:
            raise InputError(
                f"noise = {noise:g} is rough everywhere, so it leaves an adaptive mesh nothing to coarsen. Use "
                "StabilizedEuler with FEM on a fixed mesh (in a case: adapt = false)."
            )
        self._scheme, self._scales = scheme, Scales(system)
        self._solver = system.solves.solver_name  # as it was asked for, since "auto" chooses anew for each mesh
        self._watch = _Watch(
            [0.0] * (len(system.fields.evolving) + bool(system.flow)), 0.0, system.norms.no_ranges, -math.inf
        )
        self._marks = Marks(np.zeros((0, system.space.mesh.dim + 1)))
        self._latest: Inspector | None = None
        self.stats = {"remeshings": 0}

    def started(self, stepper: Stepper, initial: Any, t: float, initial_wall: Any, velocity: Any) -> Position:
        initial_wall, now = portable(initial_wall, stepper.system.layout), np.array([t])
        with np.errstate(all="ignore"):
            self._marks = self._marked(stepper, now)
        space, initial = self._first_mesh(stepper, initial, initial_wall, self._marks)
        stepper, level = super().started(self._built(stepper, space), initial, t, initial_wall, velocity)
        if faint := faint_data(stepper.system, level, initial, initial_wall, velocity):
            with np.errstate(all="ignore"):  # These marks are not kept, since such data move on.
                finer = self._first_mesh(stepper, initial, initial_wall, self._marked(stepper, now, *faint))[0]
            if not np.array_equal(finer.points, space.points):
                with muted():
                    stepper, level = super().started(self._built(stepper, finer), initial, t, initial_wall, velocity)
        stepper, level = self._restarted(stepper, level, initial, initial_wall, velocity)
        demand, ranges = self._needs(stepper, level).demand, stepper.system.norms.widened(self._watch.ranges, level)
        self._watch = _Watch(self._watch.travel, demand, ranges, t if stepper.system.forcing.changing else math.inf)
        self.values = len(_space(stepper).points), 0.0
        return stepper, level

    def _first_mesh(self, stepper: Stepper, initial: Any, initial_wall: Any, marks: Marks) -> tuple[AdaptiveFEM, Any]:
        space = _space(stepper)
        try:
            return first_mesh(space, self._scales, initial, initial_wall, marks, _most_nodes(space))
        except TooManyNodes:
            raise InputError(self._too_many("The initial φ needs", space)) from None

    def _restarted(self, stepper: Stepper, level: TimeLevel, initial: Any, *others: Any) -> Position:
        """Start again on finer meshes, until one resolves the first flow and the layers that the walls will make.

        Left to the first step, a finer curved boundary would change the volume under a mass that is already fixed.
        """
        while len(needs := self._first_needs(stepper, level)):
            space, bulk = _space(stepper), self._scales.bulk
            wanted = wanted_widths(space, bulk, [bulk], [needs], [np.zeros(len(needs))])
            forest = self._refined(space, level.t, wanted)[0]
            if forest is space.forest:
                break
            stepper = self._built(stepper, space.on_forest(forest, space.spacing))
            with muted():
                stepper, level = super().started(stepper, initial, level.t, *others)
        return stepper, level

    def _first_needs(self, stepper: Stepper, level: TimeLevel) -> Floats:
        """Return the widths that the first flow or a hidden layer needs, or none if the mesh serves them."""
        if stepper.system.flow and (of_flow := self._flow_needs(stepper, level)).excess > 1:
            return of_flow.widths
        return self._inspector(stepper).hidden_layers(level, self._spans(stepper, level))

    def stepped(self, stepper: Stepper, level: TimeLevel, t_end: float) -> tuple[Stepper, TimeLevel, TimeLevel]:
        first, before = stepper, (self._watch, self._marks)
        try:
            with unannounced() if level.dt else nullcontext():
                given = untied = level
                if not level.dt:
                    stepper, untied, level = self._tied(stepper, level)
                energy, tied_on = level.energy - (untied.energy - given.energy), stepper  # as if the mesh had stayed
                if self._watch.horizon < t_end < math.inf:
                    stepper, level = self._looked_ahead(stepper, level, level.t, t_end)
                if np.any(self._watch.travel > TRAVEL * self._spans(stepper, level)):
                    stepper, level = self._looked(stepper, level)
                stepper, level, new = self._resolved_step(stepper, level, t_end, tied_on)
        except BaseException:
            self._watch, self._marks = before
            raise
        if stepper is not first:
            first.system.space.forget_matrices()  # Snapshots keep their space alive.
            self.stats["remeshings"] += 1
        self.values = len(_space(stepper).points), level.energy - energy
        return stepper, level, new

    def _tied(self, stepper: Stepper, level: TimeLevel) -> tuple[Stepper, TimeLevel, TimeLevel]:
        """Return the levels before and after a first jump, on a mesh that resolves the layer that this leaves."""
        while (new := tied(stepper.system, level)) is not level and (needs := self._needs(stepper, new)).excess > 1:
            finer, level = self._remeshed(stepper, level, self._wanted(stepper, new, needs), coarsen=False)
            if finer is stepper:
                break
            stepper = finer
        return stepper, level, new

    def _looked_ahead(self, stepper: Stepper, level: TimeLevel, t: float, t_end: float) -> Position:
        """Go to a mesh that resolves the given functions up to the end or, if there is none, well beyond `t`."""
        origin, start, end = stepper.outlook(level.t, t, t_end)
        self._marks = self._marked(stepper, times_to_probe(start, end, origin, stepper.jumps))
        self._watch = self._watch._replace(horizon=end)
        new, level = self._remeshed(stepper, level, np.full(len(_space(stepper).mesh.points), np.inf), coarsen=False)
        if new is not stepper:
            new.forget_loads()
        return new, level

    def _looked(self, stepper: Stepper, level: TimeLevel) -> Position:
        """Go to another mesh if a cell has become too wide, or many are no longer needed."""
        needs, (travel, demand, *_) = self._needs(stepper, level), self._watch
        serves = not (needs.excess > 1 or SURPLUS * needs.demand < demand)
        self._watch = self._watch._replace(travel=[0.0] * len(travel), demand=max(needs.demand, demand * serves))
        return (stepper, level) if serves else self._remeshed(stepper, level, self._wanted(stepper, level, needs))

    def _resolved_step(
        self, stepper: Stepper, level: TimeLevel, t_end: float, tied_on: Stepper
    ) -> tuple[Stepper, TimeLevel, TimeLevel]:
        """Take a step, and do it again on a finer mesh if it has outrun this one, or the marks."""
        while True:
            if not level.dt and stepper is not tied_on:  # A wall's condition holds only on the mesh that it was met on.
                level = tied(stepper.system, level)
            before, norms, watch = stepper.snapshot(), stepper.system.norms, self._watch
            new = stepper.advance(level, t_end)
            changes = norms.largest(new.phi - level.phi)
            if flow := stepper.system.flow:
                changes = np.append(changes, flow.speed(new.flow - level.flow))
            spans = self._spans(stepper, new)
            doubtful = np.any(changes > LEAP * spans) or self._inspector(stepper).is_quietly_outrun(new, spans)
            if t_end == math.inf and new.t > watch.horizon:
                stepper.rewind(before)
                stepper, level = self._looked_ahead(stepper, level, new.t, t_end)
            elif doubtful and (needs := self._needs(stepper, new)).excess > OUTRUN:
                stepper.rewind(before | {"rejected": before["rejected"] + 1})
                # A cell is too wide, so this adds nodes, and the loop ends at h.
                stepper, level = self._remeshed(stepper, level, self._wanted(stepper, new, needs), coarsen=False)
            else:
                travel = (watch.travel + changes).tolist()
                self._watch = watch._replace(travel=travel, ranges=norms.widened(watch.ranges, new))
                return stepper, level, new

    def _marked(self, stepper: Stepper, times: Floats, *more: Datum) -> Marks:
        data = [*stepper.system.forcing.data, *more]
        return marks_of(_space(stepper), self._scales, stepper.system, data, times, stepper.oversampling)

    def _spans(self, stepper: Stepper, level: TimeLevel) -> Floats:
        """Return the range of each evolving field, and then that of a velocity."""
        spans = stepper.system.norms.spans(stepper.system.norms.widened(self._watch.ranges, level))
        return np.append(spans, 2 * stepper.speed_scale(level)) if stepper.system.flow else spans

    def _flow_needs(self, stepper: Stepper, level: TimeLevel) -> FlowNeeds:
        assert stepper.system.flow is not None
        return flow_needs(stepper.system.flow, level.flow, stepper.speed_scale(level), self._scales.bulk)

    def _inspector(self, stepper: Stepper) -> Inspector:
        if self._latest is None or self._latest.system is not stepper.system:
            self._latest = Inspector(stepper.system, self._scales)
        return self._latest

    def _needs(self, stepper: Stepper, level: TimeLevel) -> Needs:
        of_flow = self._flow_needs(stepper, level) if stepper.system.flow else None
        return self._inspector(stepper).needs(level, self._spans(stepper, level), of_flow)

    def _wanted(self, stepper: Stepper, level: TimeLevel, needs: Needs) -> Floats:
        return self._inspector(stepper).wanted(level, needs)

    def _refined(self, space: AdaptiveFEM, t: float, wanted: Floats) -> tuple[Forest, Floats]:
        most = _most_nodes(space) // space.order**space.mesh.cell_dim
        try:
            return self._marks.refined(space.forest, wanted, self._scales.bulk, most, self._scales.coarse_walls)
        except TooManyNodes:
            raise SolverError(
                self._too_many(f"At t = {t:g} the mesh needs", space)
                + " A run with an output folder has a checkpoint of this time, to resume with more memory."
            ) from None

    def _remeshed(self, stepper: Stepper, level: TimeLevel, wanted: Floats, *, coarsen: bool = True) -> Position:
        """Return the stepper and the level, carried over to the mesh of the `wanted` widths."""
        space, walls = _space(stepper), self._scales.coarse_walls
        count, (forest, wanted) = len(space.mesh.points), self._refined(space, level.t, wanted)
        forest, kept = forest.coarsened(wanted, walls) if coarsen else (forest, np.arange(len(wanted)))
        if np.array_equal(kept, np.arange(count)):
            return stepper, level
        stepper.release()  # This and the gauges can be made again, and must make room for the next mesh.
        self._latest = None
        new = self._built(stepper, space.on_forest(forest, space.spacing))
        pure = stays_pure(old := stepper.system, level)
        carried = new.take_over(stepper, level, Transfer(old, new.system, kept[kept < count], pure=pure))
        if pure:  # What the new volume holds counts as added.
            gain = new.system.masses.whole(new.system.masses.of(carried.phi) - old.masses.of(level.phi))
            carried = replace(carried, added=level.added + gain / old.layout.mass_unit)
        return new, carried

    def _built(self, old: Stepper, space: AdaptiveFEM) -> Stepper:
        with muted():  # The warnings were given for the coarse mesh.
            new = self._scheme.stepper(System(old.system.model, space, self._solver))
        new.system.solves.counts, new.oversampling = dict(old.system.solves.counts), old.oversampling
        return new

    def _too_many(self, subject: str, space: AdaptiveFEM) -> str:
        return (
            f"{subject} more than {_most_nodes(space):,} nodes, which is all that the free memory holds, for cells of "
            f"h = {space.order * min(scale.h for scale in self._scales):.3g} at its interfaces and in any mixture "
            "that can separate. Use a larger h (adapt_h under [mesh]) or epsilon, a smaller domain, or more memory."
        )

    def memory(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        return {"solver": self._solver, **self.stats, **self._watch._asdict()}, {"marks": self._marks.table}

    def restore(self, t: float, numbers: dict[str, Any], arrays: dict[str, Floats]) -> None:
        self._solver, self.stats["remeshings"] = numbers["solver"], numbers["remeshings"]
        if "marks" in arrays and numbers.keys() >= set(_Watch._fields):  # They are hints, like a stepper's.
            self._watch, self._marks = _Watch(*(numbers[name] for name in _Watch._fields)), Marks(arrays["marks"])


def _space(stepper: Stepper) -> AdaptiveFEM:
    assert isinstance(stepper.system.space, AdaptiveFEM)
    return stepper.system.space


def _most_nodes(space: AdaptiveFEM) -> int:
    return len(space.points) + available_memory() // (space.order * BYTES_A_NODE[space.mesh.cell_dim - 1])
