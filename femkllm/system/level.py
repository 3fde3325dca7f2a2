"""The unknowns at one time."""

from dataclasses import dataclass

from femkllm._support.types import Floats
from femkllm.system.energy import ENERGY, MAX, MINUS_MIN


@dataclass(slots=True)
class Level:
    """The unknowns at one time, with what the next step and the history need of them."""

    t: float
    dt: float  # of the step that led here; 0 at the start
    phi: Floats
    change: Floats  # of φ over that step
    solution: Floats  # (d, w) of that step
    dissipation: float  # wᵀLw
    gradient: Floats  # ∇E(φ)
    measures: Floats  # of the bulk and each wall, in the columns named in `energy`

    @property
    def w(self) -> Floats:
        return self.solution[len(self.phi) :]

    @property
    def energy(self) -> float:
        return sum(self.measures[:, ENERGY].tolist())

    def widened(self, low: float, high: float) -> tuple[float, float]:
        """Return that range, widened to hold this level's values in the bulk and on the walls."""
        rows = self.measures.tolist()
        return min(low, *(-row[MINUS_MIN] for row in rows)), max(high, *(row[MAX] for row in rows))
