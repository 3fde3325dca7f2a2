"""The continuous problem."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from femkllm._support import checks
from femkllm._support.parameters import Parameters
from femkllm._support.types import Source
from femkllm.physics.potentials import BasePotential, DoubleWell, check_potential
from femkllm.physics.walls import Density, Wall


@dataclass(frozen=True, kw_only=True)
class Model(Parameters, key="model"):
    """The Cahn–Hilliard equation with one wall, a list of walls, or none:

        φ_t = m Δμ + source        μ = −ε Δφ + F'(φ)/ε + mu_source

    Boundary under no wall has ∂ₙφ = ∂ₙμ = 0. The sources are functions f(x, t), with x[0], x[1], ….
    """

    epsilon: float
    potential: BasePotential = field(default_factory=DoubleWell)
    mobility: float = 1.0
    wall: Wall | Sequence[Wall] | None = None
    source: Source | None = field(default=None, repr=False)
    mu_source: Source | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self._check(checks.coefficient, "epsilon", "mobility")
        self._check(check_potential, "potential")
        self._check(checks.source, "source", "mu_source")
        if isinstance(self.wall, list):
            self._check(checks.sequence, "wall")
        for wall in self.walls:
            checks.instance("wall", wall, Wall, "KLLM(K=1, delta=0.02), or a list of walls")

    @property
    def walls(self) -> tuple[Wall, ...]:
        """The walls, however many there are."""
        if self.wall is None:
            return ()
        return self.wall if isinstance(self.wall, tuple) else (self.wall,)  # type: ignore[return-value]

    def densities(self) -> list[Density]:
        """Return the energy density of the bulk, and then of each wall."""
        bulk = Density(self.epsilon, 1 / self.epsilon, self.potential, self.source, self.mu_source)
        return [bulk, *(wall.density(self.potential) for wall in self.walls)]
