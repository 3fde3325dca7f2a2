"""The wall with a contact angle."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from femkllm._support import checks
from femkllm._support.errors import InputError
from femkllm.physics.mobility import Mobility
from femkllm.physics.potentials import Polynomial, coexistence
from femkllm.physics.walls.base import Density, Dynamics, Wall, relaxation


@dataclass(frozen=True)
class ContactAngle(Wall, key="contact-angle"):
    """Young's angle θ, measured inside the phase of larger φ: ψ_t = −rate (γ'(ψ) + ε ∂ₙφ) with ∂ₙμ = 0.

    The wall's energy is γ = −σ cos θ (3t − t³)/4, where t runs from −1 to 1 between the two phases of
    the bulk potential and σ is their surface tension. For the double well, γ = −(√2/2) cos θ (ψ − ψ³/3).
    """

    degrees: float
    _: KW_ONLY
    rate: float = math.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(checks.real, "degrees")
        self._check(checks.positive, "rate", infinite=True)
        if not 0 <= self.degrees <= 180:
            raise InputError(f"degrees must lie between 0 and 180, not {self.degrees}.")

    def density(self, bulk: Density) -> Density:
        low, high, tension = coexistence(bulk.potential)
        tension *= math.sqrt(bulk.gradient * bulk.weight)
        t = np.polynomial.Polynomial([-(low + high), 2]) / (high - low)
        energy = -tension * math.sin(math.radians(90 - self.degrees)) * (3 * t - t**3) / 4
        return Density(0.0, 1.0, Polynomial(energy.coef.astype(float).tolist(), (low, high)))

    def dynamics(self, bulk_mobility: Mobility, spacing: float) -> Dynamics:
        return relaxation(self.rate)
