"""What a wall must offer: its energy, and its share of B and L."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from femkllm._support import checks
from femkllm._support.parameters import Parameters
from femkllm._support.types import Source
from femkllm.physics.mobility import Mobility, Variation
from femkllm.physics.potentials import BasePotential, DoubleWell, check_potential

DEFAULT_WELL = DoubleWell()  # This very object shows that a wall's potential was left out.


class Density(NamedTuple):
    """The energy density `gradient`/2 |∇u|² + `weight` × `potential`(u), and the forcing of u and of its μ."""

    gradient: float
    weight: float
    potential: BasePotential
    source: Source | None = None
    mu_source: Source | None = None

    @property
    def length(self) -> float:
        """The width of an interface, for a potential of curvature one: ε in the bulk."""
        return math.sqrt(self.gradient / self.weight)

    def usual_curvature(self) -> float:
        """Return the size of weight × F'' between the phases, but for the extremes next to a logarithm's ends."""
        with np.errstate(all="ignore"):
            curvatures = np.abs(self.potential.curvature(self.potential.usual_values))
        return self.weight * float(np.quantile(np.nan_to_num(curvatures), 0.9))


class Mix(NamedTuple):
    """The function `bulk` × μ + `own` × v on a wall, where v is the wall's own unknown, if it has one."""

    bulk: float
    own: float


class Friction(NamedTuple):
    """A term of the dissipation wᵀLw: ∫ (`gradient` |∇_Γ u|² + `value` u²) × `variation`(ψ), with u = `of`."""

    of: Mix
    gradient: float = 0.0
    value: float = 0.0
    variation: Variation | None = None


class Dynamics(NamedTuple):
    """A wall's share of B and L."""

    potential: Mix  # μ_Γ
    frictions: tuple[Friction, ...] = ()
    rest: float = 0.0  # the v at which nothing flows while μ = 1
    closed: bool = False  # whether the wall keeps its own mass

    @property
    def mass_weight(self) -> float:
        """The weight of ∫ψ beside ∫φ in the conserved mass."""
        return self.potential.bulk + self.potential.own * self.rest


@dataclass(frozen=True, kw_only=True)
class Wall(Parameters, ABC):
    """A boundary condition `on` one named part of the boundary, a list of them, or all of it (None)."""

    on: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        self._check(checks.boundary_names, "on")

    @abstractmethod
    def density(self, bulk: Density) -> Density:
        """Return the wall's energy density."""

    @abstractmethod
    def dynamics(self, bulk_mobility: Mobility, spacing: float) -> Dynamics:
        """Return the wall's dynamics. The mesh's `spacing` may guide the choice of the unknown, and nothing else."""


@dataclass(frozen=True, kw_only=True)
class SurfacePhase(Wall):
    """A wall with the energy ∫ δκ/2 |∇_Γ ψ|² + G(ψ)/δ."""

    delta: float
    kappa: float = 1.0
    potential: BasePotential = field(default_factory=lambda: DEFAULT_WELL)
    source: Source | None = field(default=None, repr=False)
    mu_source: Source | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(checks.coefficient, "delta")
        self._check(checks.coefficient, "kappa", zero=True)
        self._check(check_potential, "potential")
        self._check(checks.source, "source", "mu_source")

    def density(self, bulk: Density) -> Density:
        return Density(self.delta * self.kappa, 1 / self.delta, self.potential, self.source, self.mu_source)


def relaxation(rate: float) -> Dynamics:
    """Return ψ_t = −rate μ_Γ, which is μ_Γ = 0 for an infinite rate."""
    return Dynamics(Mix(0, 0)) if math.isinf(rate) else Dynamics(Mix(0, 1), (Friction(Mix(0, 1), value=rate),))
