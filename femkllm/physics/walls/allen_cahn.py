"""The Allen–Cahn wall."""

import math
from dataclasses import dataclass

from femkllm._support import checks
from femkllm._support.errors import InputError
from femkllm.physics.walls.base import Bulk, Dynamics, SurfacePhase, relaxation


@dataclass(frozen=True, kw_only=True)
class AllenCahn(SurfacePhase, key="allen-cahn"):
    """The relaxational condition ψ_t = −rate μ_Γ + source with ∂ₙμ = 0, and μ_Γ as for `KLLM`."""

    rate: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(checks.positive, "rate", infinite=True)
        if math.isinf(self.rate) and self.source is not None:
            raise InputError("With rate = inf, ψ has no equation of its own to take a source. Use mu_source.")

    def dynamics(self, bulk: Bulk) -> Dynamics:
        return relaxation(self.rate)
