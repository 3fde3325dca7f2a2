"""A potential in terms of a multiple of its field."""

from dataclasses import dataclass

from femkllm._support.types import Floats
from femkllm.physics.potentials.base import Barrier, BasePotential


@dataclass(frozen=True)
class Stretched(BasePotential):
    """F(u) = G(u/`factor`), for a positive factor."""

    inner: BasePotential
    factor: float

    def __post_init__(self) -> None:
        bound, domain = self.inner.max_curvature, self.inner.domain
        object.__setattr__(self, "max_curvature", bound and bound / self.factor**2)
        object.__setattr__(self, "domain", domain and (domain[0] * self.factor, domain[1] * self.factor))

    @property
    def span(self) -> tuple[float, float]:
        return self.inner.span[0] * self.factor, self.inner.span[1] * self.factor

    @property
    def barrier(self) -> Barrier | None:
        return self.inner.barrier and Barrier(*(self.factor * value for value in self.inner.barrier))

    @property
    def magnitude(self) -> float:
        return self.inner.magnitude

    def evaluate(self, u: Floats) -> tuple[Floats, Floats]:
        value, slope = self.inner.evaluate(u / self.factor)
        return value, slope / self.factor

    def curvature(self, u: Floats) -> Floats:
        return self.inner.curvature(u / self.factor) / self.factor**2
