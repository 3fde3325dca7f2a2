"""The continuous problem."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from femkllm._support import checks
from femkllm._support.errors import InputError
from femkllm._support.parameters import Parameters
from femkllm._support.types import FieldFunction, Source
from femkllm.physics.mobility import Mobility, check_mobility
from femkllm.physics.potentials import BasePotential, DoubleWell, check_potential
from femkllm.physics.walls import Density, Wall


@dataclass(frozen=True, kw_only=True)
class Model(Parameters, key="model"):
    """The Cahn–Hilliard equation with one wall, a list of walls, or none:

        φ_t = ∇·(m ∇μ) + source        μ = −ε Δφ + F'(φ)/ε + mu_source

    With `kappa` in place of `epsilon`, μ = −κ Δφ + F'(φ), as in physical units. The mobility m is a number,
    or a function of φ that is 0 or greater.

    Boundary under no wall has ∂ₙφ = ∂ₙμ = 0. The sources are functions f(x, t), with x[0], x[1], ….
    """

    epsilon: float | None = None
    kappa: float | None = None
    potential: BasePotential = field(default_factory=DoubleWell)
    mobility: float | FieldFunction = 1.0
    wall: Wall | Sequence[Wall] | None = None
    source: Source | None = field(default=None, repr=False)
    mu_source: Source | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.epsilon is None and self.kappa is None:
            raise InputError("epsilon is missing. Give the interface's width, or kappa for physical units.")
        if self.epsilon is not None and self.kappa is not None:
            raise InputError(
                f"kappa = {self.kappa!r} takes the place of epsilon, so give one of them. The kappa of a wall's "
                "surface energy belongs to that wall."
            )
        self._check(checks.coefficient, "epsilon" if self.kappa is None else "kappa")
        self._check(check_mobility, "mobility")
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
        gradient, weight = (self.kappa or 0.0, 1.0) if self.epsilon is None else (self.epsilon, 1 / self.epsilon)
        bulk = Density(gradient, weight, self.potential, self.source, self.mu_source)
        return [bulk, *(wall.density(bulk) for wall in self.walls)]

    def bulk_mobility(self) -> Mobility:
        return Mobility.of(self.mobility, self.potential, "the bulk")
