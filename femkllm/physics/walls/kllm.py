"""The KLLM wall, with its GMS and Liu–Wu limits."""

import math
from dataclasses import dataclass

from femkllm._support import checks
from femkllm._support.errors import InputError
from femkllm._support.types import FieldFunction
from femkllm.physics.mobility import Mobility, check_mobility
from femkllm.physics.walls.base import Dynamics, Friction, Mix, SurfacePhase


@dataclass(frozen=True, kw_only=True)
class KLLM(SurfacePhase, key="kllm"):
    """The reaction-rate dependent condition of Knopf, Lam, Liu and Metzger, who write L for K:

        ψ_t = ∇_Γ·(m_Γ ∇_Γ μ_Γ) − β m ∂ₙμ + source        K ∂ₙμ = β μ_Γ − μ
        μ_Γ = −δκ Δ_Γ ψ + G'(ψ)/δ + ε ∂ₙφ + mu_source

    K = 0 is the GMS model and K = math.inf the Liu–Wu model, both exactly. `mobility` is m_Γ: a number,
    or a function of ψ.
    """

    K: float
    mobility: float | FieldFunction = 1.0
    beta: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(checks.non_negative, "K", infinite=True)
        self._check(check_mobility, "mobility", zero=True)
        self._check(checks.coefficient, "beta")
        if self.mobility == 0 and math.isinf(self.K):
            raise InputError("mobility = 0 with K = inf would freeze the wall. Give it a mobility, or a finite K.")

    def dynamics(self, bulk_mobility: Mobility, spacing: float) -> Dynamics:
        along, variation = Mobility.of(self.mobility, self.potential, "a wall")
        if self.K < 1e-200:  # Here m/K might overflow, and no digit differs from the limit.
            potential = Mix(1 / self.beta, 0)
            return Dynamics(potential, (Friction(potential, gradient=along, variation=variation),))
        # Where the exchange outweighs diffusion, β μ_Γ − μ is a tiny difference that rounding would
        # destroy. It is then the unknown itself.
        if self.K * (1 + along / (bulk_mobility.typical * self.beta**2 * spacing)) < spacing:
            potential, jump, rest = Mix(1 / self.beta, 1 / self.beta), Mix(0, 1), 0.0
        else:
            potential, jump, rest = Mix(0, 1), Mix(-1, self.beta), 1 / self.beta
        frictions = (
            Friction(potential, gradient=along, variation=variation),
            Friction(jump, value=bulk_mobility.typical / self.K, variation=bulk_mobility.variation),
        )
        return Dynamics(potential, frictions, rest, closed=math.isinf(self.K))
