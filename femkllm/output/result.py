"""What a run returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from femkllm._support import checks
from femkllm._support.types import Floats, Ints, PathLike
from femkllm.output.state import State
from femkllm.spaces import Space


@dataclass(frozen=True, eq=False)
class Result(State):
    """The last state of a run, with its `snapshots`, its `history`, its `stats` and the `space` that it is on."""

    snapshots: Sequence[State]
    history: dict[str, Floats]
    stats: dict[str, int]
    space: Space
    _wall_facets: Ints  # in terms of `wall_nodes`

    def plot(self, path: PathLike | None = None) -> Any:
        """Return a Matplotlib figure of the field and the history, and save it if a `path` is given."""
        from femkllm.output import plots

        figure = plots.summary(self.space.mesh, self._wall_facets, self, self.history)
        if path is not None:
            plots.save(figure, checks.path("path", path))
        return figure

    def __repr__(self) -> str:
        return (
            f"<Result at t = {self.t:g}: {self.stats['steps']:,} steps on {len(self.phi):,} nodes, "
            f"energy {self.history['energy'][-1]:.6g}, {len(self.snapshots)} snapshots>"
        )
