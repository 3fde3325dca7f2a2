"""The KLLM wall, with its GMS and Liu–Wu limits."""

import math
from dataclasses import dataclass

from femkllm._support import checks
from femkllm._support.errors import InputError
from femkllm.physics.walls.base import Dynamics, Friction, Mix, SurfacePhase


@dataclass(frozen=True, kw_only=True)
class KLLM(SurfacePhase, key="kllm"):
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
        self._check(checks.non_negative, "K", infinite=True)
        self._check(checks.coefficient, "mobility", zero=True)
        self._check(checks.coefficient, "beta")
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
