"""A model on a space: the matrices H, B and L, the energy, and the one linear solve of every scheme.

A step from the base state φ_b, with the potentials linearised at φ*, solves for d = φ − φ* and w:

    [  H   −Bᵀ ] [d]   [ −∇E(φ*) − g        ]        H = εA + s₁M + Σ Tᵀ(δκ A_Γ + s₂M_Γ)T
    [ −B   −τL ] [w] = [ B(φ* − φ_b) − τ f  ]        f, g: the sources of φ and of μ
"""

import math
import operator
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from femkllm._machine import available_memory
from femkllm._types import Floats, Ints, Sparse
from femkllm._world import World
from femkllm.conservation import Conservation
from femkllm.energy import ENERGY, FusedPart, Part
from femkllm.linalg.choice import choose_solver, is_compiled
from femkllm.linalg.saddle import Factor, SaddlePoint, Solver
from femkllm.linalg.vectors import dot
from femkllm.model import Model
from femkllm.spaces import Space
from femkllm.spaces.region import Region, selection
from femkllm.state import Layout
from femkllm.walls import Mix

MOST_FACTORS = 8
MOST_FACTOR_BYTES = 2 * 2**30  # for all cached factors together; the one in use is kept whatever its size


@dataclass(slots=True)
class Level:
    """The unknowns at one time, with what the next step and the history need of them."""

    t: float
    dt: float  # of the step that led here; 0 at the start
    phi: Floats
    change: Floats  # of φ over that step
    solution: Floats  # (d, w) of that step
    dissipation: float  # wᵀLw
    gradient: Floats  # ∇E(φ)
    measures: Floats  # of the bulk and each wall, in the columns named in `energy`

    @property
    def w(self) -> Floats:
        return self.solution[len(self.phi) :]

    @property
    def energy(self) -> float:
        return sum(self.measures[:, ENERGY].tolist())


class System:
    """The discrete problem on one process.

    Vectors of values (φ, w) and vectors of integrals (∇E, right-hand sides) are kept apart, and every
    global sum goes through the methods at the end, so that a subclass can hold just a part of the mesh.
    """

    world = World()
    own_cells: Ints | slice = slice(None)

    def __init__(self, model: Model, space: Space, solver: str) -> None:
        self.model, self.layout = model, Layout(model, space)
        self.solver_name = solver
        self.linear_solves = self.factorizations = self.iterations = 0
        self._solver: Solver | None = None
        self._factors: OrderedDict[tuple[float, ...], Factor] = OrderedDict()

        (bulk, *surfaces), densities = self._regions(space), model.densities()
        self.size = len(bulk.dofs)
        names = ["the bulk", *(f"the wall {wall.name!r}" for wall in self.layout.walls)]
        places: list[Any] = [slice(None), *(np.searchsorted(bulk.dofs, region.dofs) for region in surfaces)]
        fused = is_compiled(solver, self.layout.size + self.layout.w_size)
        self.parts = [
            (FusedPart if fused and FusedPart.fits(density, region) else Part)(name, density, region, where)
            for name, density, region, where in zip(names, densities, [bulk, *surfaces], places, strict=True)
        ]
        self.forced = any(density.source or density.mu_source for density in densities)
        self.sizes = self.total(np.array([part.region.weights.sum() for part in self.parts]))
        self._couple(fused)

    def _couple(self, fused: bool) -> None:
        """Build B and L, and the conservation laws: the vectors z with Lz = 0, for which zᵀBφ is constant."""
        walls = list(zip(self.layout.walls, self.parts[1:], strict=True))
        everywhere = np.arange(self.size)
        owned: list[Any] = [part.where if wall.dynamics.potential.own else everywhere[:0] for wall, part in walls]
        self.w_nodes: Ints = np.concatenate([everywhere, *owned])
        ends = np.cumsum([self.size, *map(len, owned)])
        w_size = len(self.w_nodes)

        # For each part, the matrices that take φ to its values, and w to its chemical potential.
        self._traces = [selection(everywhere[part.where], self.size) for part in self.parts]
        self._readouts = [selection(everywhere, w_size)]
        self.L = self.model.mobility * _congruent(self._readouts[0], self.parts[0].region.stiffness)
        rests = [np.ones(w_size)]
        places: list[Ints | slice] = [slice(None)]
        for k, (wall, part) in enumerate(walls):
            own, region, dynamics = np.arange(ends[k], ends[k + 1]), part.region, wall.dynamics
            pickers = selection(everywhere[part.where], w_size), selection(own, w_size)
            self._readouts.append(_mixture(dynamics.potential, *pickers))
            for friction in dynamics.frictions:
                form = friction.gradient * region.stiffness + friction.value * region.mass
                self.L += _congruent(_mixture(friction.of, *pickers), form)
            rests[0][own] = dynamics.rest
            if dynamics.closed:
                rests.append(pickers[1].T @ np.ones(len(own)))
                places.append(np.flatnonzero(np.isin(self.parts[0].region.dofs, wall.dofs)))
        products = zip(self._readouts, self.parts, self._traces, strict=True)
        self.B = _sum([readout.T @ part.region.mass @ trace for readout, part, trace in products])

        self._rest = rests[0]
        self._conservation = Conservation(self.B, rests, places, self.total, fused)

    def evaluate(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return ∇E(φ), and the energy, mass and extremes of each part."""
        gradient, measures = self._evaluate_here(phi)
        return gradient, self._reduce(measures)

    def gradient(self, phi: Floats) -> Floats:
        return self._evaluate_here(phi)[0]

    def _evaluate_here(self, phi: Floats) -> tuple[Floats, Floats]:
        gradient, in_bulk = self.parts[0].evaluate(phi)
        measures = [in_bulk]
        for part in self.parts[1:]:
            share, on_wall = part.evaluate(phi[part.where])
            gradient[part.where] += share
            measures.append(on_wall)
        return gradient, np.array(measures)

    def rms(self, values: Floats) -> float:
        """Return the largest root mean square of `values` over the bulk or a wall."""
        squares = [dot(part.region.weights, values[part.where] ** 2) for part in self.parts]
        return float(np.sqrt(np.max(self.total(np.array(squares)) / self.sizes)))

    def curvature_bounds(self) -> tuple[float, ...]:
        """Return max F''/ε, and max G''/δ for each wall: what stabilisation is measured against."""
        return tuple(part.density.weight * max(part.density.potential.max_curvature, 0) for part in self.parts)

    def energy_rose(self, old: Level, new: Level, rounding: float = 1e-10) -> bool:
        """Tell whether the energy rose by more than `rounding` times the size of the terms that make it up."""
        rise = new.energy - old.energy
        return rise > 0 and rise > rounding * (abs(old.energy) + self._energy_scale)

    @cached_property
    def _energy_scale(self) -> float:
        densities = [part.density for part in self.parts]
        return dot(self.sizes, np.array([d.weight * d.potential.magnitude for d in densities]))

    def rate(self, level: Level) -> Floats:
        """Return an estimate of φ_t from Bφ_t = f − Lw, with lumped masses."""
        flow = self.sources(level.t)[0] - self.L @ level.w
        return self.node_sums(flow) / self.node_sums(self.B @ np.ones(self.size))

    def node_sums(self, integrals: Floats) -> Floats:
        """Add up a vector of integrals like w over the unknowns of each node, and over the processes."""
        sums = np.bincount(self.w_nodes, integrals, self.size)
        return self.assembled(np.concatenate([sums, np.zeros(len(self.w_nodes))]))[: self.size]

    def longest_step(self) -> float:
        """Return the τ beyond which the rounding error in τL would rival the masses in B."""
        trace = float(self.total(np.array(self.L.diagonal()[: self.size].sum())))
        return 1e11 * self.model.epsilon * self.sizes[0] / max(trace, 1e-300)

    def sources(self, t: float) -> tuple[Floats, Floats]:
        """Return the load vectors f and g."""
        f, g = np.zeros(len(self.w_nodes)), np.zeros(self.size)
        for part, readout in zip(self.parts, self._readouts, strict=True):
            if part.density.source and len(part.region.dofs):
                f += readout.T @ part.load("source", part.density.source, t)
            if part.density.mu_source and len(part.region.dofs):
                g[part.where] += part.load("mu_source", part.density.mu_source, t)
        return f, g

    def solve(
        self, tau: float, s: tuple[float, ...], t: float, gradient: Floats, lead: Floats | None, guess: Floats
    ) -> tuple[Floats, float]:
        """Return (d, w) and wᵀLw, given ∇E(φ*), `lead` = φ* − φ_b, and the stabilisation `s` of each part."""
        n = self.size
        rhs = np.empty(len(guess))
        np.negative(gradient, out=rhs[:n])
        rhs[n:] = 0.0 if lead is None else self.B @ lead
        if self.forced:
            f, g = self.sources(t)
            rhs[:n] -= g
            rhs[n:] -= tau * f
        factor = self._factor(tau, s)
        solution = factor.solve(rhs, guess)
        self.linear_solves += 1
        self.iterations += factor.iterations
        return solution, self._conservation.enforce(solution, rhs, t) / tau

    def _factor(self, tau: float, s: tuple[float, ...]) -> Factor:
        key, factors = (tau, *s), self._factors
        if key in factors:
            factors.move_to_end(key)
            return factors[key]
        if factors:  # Make room first: the old factors may be all the memory there is.
            size = next(iter(factors.values())).nbytes
            budget = min(MOST_FACTOR_BYTES, (available_memory() + size * len(factors)) // 4)
            keep = -self.world.largest(-min(MOST_FACTORS, budget // max(size, 1)))
            while factors and len(factors) >= keep:
                factors.popitem(last=False)
        saddle = self._saddle(tau, s)
        if self._solver is None:
            self._solver = self._make_solver(saddle)
            self.solver_name = self._solver.name
        factors[key] = self._solver.factor(saddle)
        self.factorizations += 1
        return factors[key]

    def _saddle(self, tau: float, s: tuple[float, ...]) -> SaddlePoint:
        forms = [
            part.density.gradient * part.region.stiffness + stabilisation * part.region.mass
            for part, stabilisation in zip(self.parts, s, strict=True)
        ]
        H = _sum([forms[0], *map(_congruent, self._traces[1:], forms[1:])])
        C = tau * self.L

        def preconditioner() -> tuple[Sparse, Sparse, Floats]:
            """Return H + M/g and τL + M/(s + 1/g), summed over the parts, and the w that nearly solves τLw = 0."""
            first, second = [H], [C]
            for k, part in enumerate(self.parts):
                balance = self._inverse_balance(k, tau)
                first.append(_congruent(self._traces[k], balance * part.region.mass))
                if s[k] + balance > 0:
                    second.append(_congruent(self._readouts[k], part.region.mass / (s[k] + balance)))
            return _sum(first), _sum(second), self._rest

        return SaddlePoint(H, self.B, C, self.w_nodes, preconditioner)

    def _inverse_balance(self, k: int, tau: float) -> float:
        """Return 1/g, with g = √(τm/ε) in the bulk: the weight at which the two equations are of one size."""
        stiffness = self.parts[k].density.gradient
        if k == 0:
            return math.sqrt(stiffness / (tau * self.model.mobility))
        dynamics = self.layout.walls[k - 1].dynamics
        own = [friction for friction in dynamics.frictions if friction.of == dynamics.potential]
        mobility, rate = sum(friction.gradient for friction in own), sum(friction.value for friction in own)
        if rate:
            return 1 / (tau * rate)
        return math.sqrt(stiffness / (tau * mobility)) if mobility else 0.0

    # What a distributed system overrides.

    def _regions(self, space: Space) -> list[Region]:
        boundary = space.mesh.boundary_facets
        return [space._bulk, *(space._region(boundary[wall.facet_rows]) for wall in self.layout.walls)]

    def _make_solver(self, saddle: SaddlePoint) -> Solver:
        return choose_solver(self.solver_name, saddle)

    def _reduce(self, measures: Floats) -> Floats:
        return measures

    def total(self, values: Floats) -> Floats:
        """Return the sum of `values` over all processes."""
        return values

    def assembled(self, integrals: Floats) -> Floats:
        """Return a vector of integrals like (d, w), with the shares of all processes added up."""
        return integrals

    def gather(self, values: Floats) -> Floats:
        """Return the whole of a vector like φ or like (d, w), in the numbering of the layout."""
        return values

    def scatter(self, whole: Floats) -> Floats:
        """Undo `gather`."""
        return whole


def _mixture(mix: Mix, bulk: Sparse, own: Sparse) -> Sparse:
    result = mix.bulk * bulk + mix.own * own if mix.own else mix.bulk * bulk
    result.eliminate_zeros()
    return result


def _congruent(outer: Sparse, inner: Sparse) -> Sparse:
    return outer.T.tocsr() @ (inner @ outer)


def _sum(matrices: list[Sparse]) -> Sparse:
    return reduce(operator.add, matrices).tocsr()
