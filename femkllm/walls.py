"""The boundary conditions. A wall states its energy and its share of B and L; nothing else knows its kind."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import numpy as np

from femkllm import _checks
from femkllm._parameters import Parameters
from femkllm._types import Source
from femkllm.errors import InputError
from femkllm.potentials import BasePotential, DoubleWell, Polynomial, check_potential, coexistence


class Density(NamedTuple):
    """The energy density `gradient`/2 |∇u|² + `weight` × `potential`(u), and the forcing of u and of its μ."""

    gradient: float
    weight: float
    potential: BasePotential
    source: Source | None = None
    mu_source: Source | None = None


class Mix(NamedTuple):
    """The function `bulk` × μ + `own` × v on a wall, where v is the wall's own unknown, if it has one."""

    bulk: float
    own: float


class Friction(NamedTuple):
    """A term of the dissipation wᵀLw: `gradient` ‖∇_Γ u‖² + `value` ‖u‖², with u = `of`."""

    of: Mix
    gradient: float = 0.0
    value: float = 0.0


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
        self._check(_checks.boundary_names, "on")

    @abstractmethod
    def density(self, bulk_potential: BasePotential) -> Density:
        """Return the wall's energy density."""

    @abstractmethod
    def dynamics(self, bulk_mobility: float, spacing: float) -> Dynamics:
        """Return the wall's dynamics. The mesh's `spacing` may guide the choice of the unknown, and nothing else."""


@dataclass(frozen=True, kw_only=True)
class _SurfacePhase(Wall):
    """A wall with the energy ∫ δκ/2 |∇_Γ ψ|² + G(ψ)/δ."""

    delta: float
    kappa: float = 1.0
    potential: BasePotential = field(default_factory=DoubleWell)
    source: Source | None = field(default=None, repr=False)
    mu_source: Source | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(_checks.coefficient, "delta")
        self._check(_checks.coefficient, "kappa", zero=True)
        self._check(check_potential, "potential")
        self._check(_checks.source, "source", "mu_source")

    def density(self, bulk_potential: BasePotential) -> Density:
        return Density(self.delta * self.kappa, 1 / self.delta, self.potential, self.source, self.mu_source)


@dataclass(frozen=True, kw_only=True)
class KLLM(_SurfacePhase):
    """The reaction-rate dependent condition of Knopf, Lam, Liu and Metzger, who write L for K:

        ψ_t = m_Γ Δ_Γ μ_Γ − β m ∂ₙμ + source        K ∂ₙμ = β μ_Γ − μ
        μ_Γ = −δκ Δ_Γ ψ + G'(ψ)/δ + ε ∂ₙφ + mu_source

    K = 0 is the GMS model and K = math.inf the Liu–Wu model, both exactly. `mobility` is m_Γ.
    """

    K: float
    mobility: float = 1.0
    beta: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(_checks.non_negative, "K", infinite=True)
        self._check(_checks.coefficient, "mobility", zero=True)
        self._check(_checks.coefficient, "beta")
        if self.mobility == 0 and math.isinf(self.K):
            raise InputError("mobility = 0 with K = inf would freeze the wall. Give it a mobility, or a finite K.")

    def dynamics(self, bulk_mobility: float, spacing: float) -> Dynamics:
        if self.K < 1e-200:  # Here m/K might overflow, and no digit differs from the limit.
            potential = Mix(1 / self.beta, 0)
            return Dynamics(potential, (Friction(potential, gradient=self.mobility),))
        # Where the exchange outweighs diffusion, β μ_Γ − μ is a tiny difference that rounding would
        # destroy. It is then the unknown itself.
        if self.K * (1 + self.mobility / (bulk_mobility * self.beta**2 * spacing)) < spacing:
            potential, jump, rest = Mix(1 / self.beta, 1 / self.beta), Mix(0, 1), 0.0
        else:
            potential, jump, rest = Mix(0, 1), Mix(-1, self.beta), 1 / self.beta
        frictions = Friction(potential, gradient=self.mobility), Friction(jump, value=bulk_mobility / self.K)
        return Dynamics(potential, frictions, rest, closed=math.isinf(self.K))


@dataclass(frozen=True, kw_only=True)
class AllenCahn(_SurfacePhase):
    """The relaxational condition ψ_t = −rate μ_Γ + source with ∂ₙμ = 0, and μ_Γ as for `KLLM`."""

    rate: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(_checks.positive, "rate", infinite=True)
        if math.isinf(self.rate) and self.source is not None:
            raise InputError("With rate = inf, ψ has no equation of its own to take a source. Use mu_source.")

    def dynamics(self, bulk_mobility: float, spacing: float) -> Dynamics:
        return _relaxation(self.rate)


@dataclass(frozen=True)
class ContactAngle(Wall):
    """Young's angle θ, measured inside the phase of larger φ: ψ_t = −rate (γ'(ψ) + ε ∂ₙφ) with ∂ₙμ = 0.

    The wall's energy is γ = −σ cos θ (3t − t³)/4, where t runs from −1 to 1 between the two phases of
    the bulk potential and σ is their surface tension. For the double well, γ = −(√2/2) cos θ (ψ − ψ³/3).
    """

    degrees: float
    _: KW_ONLY
    rate: float = math.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(_checks.real, "degrees")
        self._check(_checks.positive, "rate", infinite=True)
        if not 0 <= self.degrees <= 180:
            raise InputError(f"degrees must lie between 0 and 180, not {self.degrees}.")

    def density(self, bulk_potential: BasePotential) -> Density:
        low, high, tension = coexistence(bulk_potential)
        t = np.polynomial.Polynomial([-(low + high), 2]) / (high - low)
        energy = -tension * math.sin(math.radians(90 - self.degrees)) * (3 * t - t**3) / 4
        return Density(0.0, 1.0, Polynomial(energy.coef.astype(float).tolist(), (low, high)))

    def dynamics(self, bulk_mobility: float, spacing: float) -> Dynamics:
        return _relaxation(self.rate)


def _relaxation(rate: float) -> Dynamics:
    """Return ψ_t = −rate μ_Γ, which is μ_Γ = 0 for an infinite rate."""
    return Dynamics(Mix(0, 0)) if math.isinf(rate) else Dynamics(Mix(0, 1), (Friction(Mix(0, 1), value=rate),))
