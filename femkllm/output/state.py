"""The solution at one time, as users see it."""

from dataclasses import dataclass

from femkllm._support.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class State:
    """φ and μ in the order of `space.points`; ψ and μ_Γ in the order of `wall_nodes`, which index those points."""

    t: float
    phi: Floats
    mu: Floats
    psi: Floats
    mu_surface: Floats
    wall_nodes: Ints

    def __repr__(self) -> str:
        return (
            f"<State at t = {self.t:g}: φ in [{self.phi.min():.4g}, {self.phi.max():.4g}] on {len(self.phi):,} nodes>"
        )
