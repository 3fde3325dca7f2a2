"""The terms of the flow's equations, in the bulk and on the boundary. docs/methods/two-fluids.md derives them.

With the velocity u, the pressure q and the chemical potentials w, the equations are

    Bφ_t = f − Lw + Cu,        M u_t + N(u) + Au + Gᵀq + s Cᵀw = the loads,        Gu = 0.

(Cu)ᵢ = −∫ ∇·(φu) Nᵢ is what the flow carries to a node, and G is the same for φ = 1. As one C stands in both equations,
the energy that the flow takes from the phase field is exactly what it gains. As G has φ's own test functions, a pure
phase stays pure. So φ may be measured from the middle of its phases, and no digit depends on its zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from femkllm._support.types import Floats, Sparse
from femkllm.linalg.block_patterns import BlockPattern
from femkllm.linalg.threads.chunks import Threads
from femkllm.physics.fluid import Opening, Slip
from femkllm.physics.mixture import Mixture
from femkllm.spaces.mixed import Batch, MixedElements
from femkllm.system.fluid.constraints import Stretch
from femkllm.system.fluid.fits import BodyForce, Fit, InflowFit, scalars, vectors
from femkllm.system.fluid.interior_kernel import ENTRIES, add_shares, interior_shares
from femkllm.system.parts import Part


class Unknowns(NamedTuple):
    """The velocity and its time derivative have the shape (d, dofs). The last three are the bulk's."""

    t: float
    phi: Floats
    w: Floats
    u: Floats
    acceleration: Floats
    q: Floats
    mobility: Floats | float
    field: Floats | float  # the part of μ that comes from outside


class Residual(NamedTuple):
    carried: Floats  # Cu, like w
    momentum: Floats  # of shape (d, dofs)
    divergence: Floats


class Term(ABC):
    """It acts on some `elements`, whose scalar dofs are those of the `part`."""

    def __init__(self, elements: MixedElements, part: Part, mixture: Mixture) -> None:
        self.elements, self.part, self.mixture = elements, part, mixture

    @abstractmethod
    def add(self, x: Unknowns, out: Residual) -> None: ...

    def friction(self, batch: Batch, phi: Floats, viscous: float, inertial: float) -> Floats | None:
        """Return its cells' matrices in `viscous` A + `inertial` M, of shape (cells, functions, d, functions, d)."""
        return None

    def carrying(self, batch: Batch, phi: Floats | None) -> Floats | None:
        """Return its cells' matrices in C, or without φ in G, of shape (cells, scalar functions, functions, d)."""
        return None

    @property
    def restriction(self) -> Sparse:
        return self.part.restriction

    @cached_property
    def pattern(self) -> BlockPattern:
        return BlockPattern(self.elements.scalar_dofs, self.elements.velocity_dofs, self.elements.sizes[::-1])


def _against_gradients(batch: Batch, weights: Floats) -> Floats:
    """Return Σ weights V ∇N over the points, for the velocity's functions V and the scalar ones N."""
    gradients = batch.scalar.gradients() * weights.T[:, :, None, None]
    found = batch.velocity.values.T @ gradients.reshape(*gradients.shape[:2], -1)
    return found.reshape(*found.shape[:2], *gradients.shape[2:]).transpose(0, 2, 1, 3)


def _against_values(batch: Batch, weighted: Floats) -> Floats:
    """Return Σ `weighted` V N over the points, for a vector at each."""
    table = batch.scalar.values[:, :, None] * batch.velocity.values[:, None]
    return np.tensordot(weighted, table, (1, 0)).transpose(1, 2, 3, 0)


def _mass(batch: Batch, weights: Floats) -> Floats:
    values = batch.velocity.values
    return np.tensordot(weights, values[:, :, None] * values[:, None], (0, 0))


def _sampled(fit: Fit, batch: Batch, t: float) -> Floats:
    """Return its components at the points of a batch."""
    return batch.velocity.values @ fit.at(t)[batch.rows].T


class Interior(Term):
    """∫ (ρ u_t + (ρu + J)·∇u − ρg + ∇q + sφ∇μ)·v + η (∇u + ∇uᵀ):∇v, and under a revolution 2η uᵣvᵣ/r² too.

    The discrete u has a small divergence between the nodes, with which convection could make energy. The further term
    ρ (∇·u) u/2 takes that away (R. Temam, Bull. Soc. Math. France 96 (1968) 115–152).
    """

    def __init__(self, elements: MixedElements, part: Part, mixture: Mixture, gravity: Any) -> None:
        super().__init__(elements, part, mixture)
        self._gravity, self._force, self._threads = gravity, BodyForce("gravity", gravity, elements), Threads()
        steady = (0.0,) * elements.dim if gravity is None or callable(gravity) else gravity
        properties = mixture.middle, mixture.gap, *mixture.densities, *mixture.viscosities
        self._numbers = np.array([*properties, mixture.scale, mixture.inertia, *steady], dtype=float)
        self._hoops = np.zeros(0) if elements.radii is None else 1 / elements.radii.ravel()

    def add(self, x: Unknowns, out: Residual) -> None:
        elements, nodal, sums = self.elements, x.phi[self.part.where], np.zeros((2, len(x.q)))
        fields = np.column_stack(
            np.broadcast_arrays(nodal, x.w[self.part.mu] - self.mixture.coexisting_mu, x.q, x.mobility)
        )
        dofs = elements.velocity_dofs.view(np.uint32), elements.scalar_dofs.view(np.uint32)
        shares = np.empty((len(dofs[0]), elements.dim * dofs[0].shape[1] + 2 * dofs[1].shape[1]))
        arrays = *elements.tables, *dofs, elements.duals.ravel(), elements.weights.ravel(), self._hoops, self._numbers
        self._threads.run(
            interior_shares, ENTRIES * len(shares), shares.size * len(elements.weights), (0,) * elements.dim,
            *arrays, np.column_stack([*x.u, *x.acceleration]), fields, shares,
        )  # fmt: skip
        add_shares(*dofs, shares, out.momentum, sums)
        out.divergence[:] += sums[0]
        out.carried[self.part.mu] += sums[1]
        for batch, gravity in zip(elements, self._force.at(x.t), strict=True) if callable(self._gravity) else ():
            masses = batch.weights * self.mixture.density(batch.scalar.sample(nodal))
            batch.velocity.add(out.momentum, -masses * gravity)

    def friction(self, batch: Batch, phi: Floats, viscous: float, inertial: float) -> Floats:
        values, gradients = batch.scalar.sample(phi[self.part.where]), batch.velocity.gradients()
        weights, (count, points, size, dim) = viscous * batch.weights * self.mixture.viscosity(values), gradients.shape
        flat = gradients.reshape(count, points, -1)
        products = ((flat * weights.T[..., None]).transpose(0, 2, 1) @ flat).reshape(count, size, dim, size, dim)
        shares = products.transpose(0, 1, 4, 3, 2).copy()
        # Stokes flow has only the uniform drag that holds its rigid motions, as in the residual.
        density = self.mixture.density(values) if self.mixture.inertia else max(self.mixture.densities)
        common = _mass(batch, inertial * batch.weights * density)
        common += sum(products[:, :, k, :, k] for k in range(dim))
        for k in range(dim):
            shares[:, :, k, :, k] += common
        if batch.radii is not None:
            shares[:, :, 0, :, 0] += _mass(batch, 2 * weights / batch.radii**2)
        return shares

    def carrying(self, batch: Batch, phi: Floats | None) -> Floats:
        values = 1.0 if phi is None else batch.scalar.sample(phi[self.part.where]) - self.mixture.middle
        return _against_gradients(batch, batch.weights * values)

    def inertia(self, phi: Floats, acceleration: Floats) -> Floats:
        """Return M times an acceleration."""
        force = np.zeros_like(acceleration)
        for _, velocity, scalar, weights, _ in self.elements:
            density = self.mixture.density(scalar.sample(phi[self.part.where]))
            velocity.add(force, weights * density * velocity.sample(acceleration))
        return force

    def lumped(self, phi: Floats) -> Floats:
        """Return the mass and the volume that each of the velocity's nodes stands for. Stokes flow has no mass."""
        found = np.zeros((2, self.elements.sizes[0]))
        for _, velocity, scalar, weights, _ in self.elements:
            density = self.mixture.density(scalar.sample(phi[self.part.where])) if self.mixture.inertia else 1.0
            cells, even = (
                np.sum([weights * density, weights], axis=1),
                np.full((1, len(velocity.dofs)), 1 / len(velocity.dofs)),
            )
            velocity._replace(values=even).add(found, cells[:, None])
        return found

    def energies(self, phi: Floats, u: Floats) -> tuple[float, float]:
        """Return ∫ ρ|u|²/2, which Stokes flow does not have, and −∫ ρ g·x for a constant g."""
        kinetic = potential = 0.0
        for batch in self.elements:
            masses = batch.weights * self.mixture.density(batch.scalar.sample(phi[self.part.where]))
            if self.mixture.inertia:
                values = batch.velocity.sample(u)
                kinetic += np.einsum("qn,iqn,iqn->", masses, values, values) / 2
            if self._heights:
                potential -= np.einsum("qn,qn->", masses, self._heights[batch.rows.start])
        return kinetic, potential

    @cached_property
    def _heights(self) -> dict[int, Floats]:
        if self._gravity is None or callable(self._gravity):
            return {}
        return {b.rows.start: np.tensordot(self._gravity, self.elements.points(b.rows), 1) for b in self.elements}


class Rubbing(Term):
    """Navier's friction ∫ (η/ℓ) (u − u_wall)·v. A test function has no part across the wall."""

    def __init__(self, elements: MixedElements, part: Part, mixture: Mixture, stretch: Stretch) -> None:
        super().__init__(elements, part, mixture)
        assert isinstance(stretch.condition, Slip)
        self._slip, name = stretch.condition, f"The velocity of {stretch.name}"
        self._wall = Fit(name, self._slip.velocity, vectors, elements.nodes, elements.simplices)

    def _weights(self, batch: Batch, phi: Floats) -> Floats:
        return batch.weights * self.mixture.viscosity(batch.scalar.sample(phi[self.part.where])) / self._slip.length

    def add(self, x: Unknowns, out: Residual) -> None:
        for batch in self.elements:
            u = batch.velocity.sample(x.u)
            if self._slip.velocity is not None:
                u -= _sampled(self._wall, batch, x.t)
            batch.velocity.add(out.momentum, self._weights(batch, x.phi) * u)

    def friction(self, batch: Batch, phi: Floats, viscous: float, inertial: float) -> Floats:
        common = _mass(batch, viscous * self._weights(batch, phi))
        return common[:, :, None, :, None] * np.eye(batch.velocity.duals.shape[1])[:, None]


class Passage(Term):
    """An opening takes φ u·n out, with the given φ where u·n < 0, and has the q that makes a phase's pressure p.

    That q is p − sφμ. The true pressure also has the term −sF, which is nothing in a pure phase. Inside an interface it
    is part of the surface tension, and an opening that held it at p would push the interface along.
    """

    def __init__(
        self, elements: MixedElements, part: Part, mixture: Mixture, stretch: Stretch, first: Callable[[Floats], Floats]
    ) -> None:
        """`first` is the initial φ, as a function of points of shape (n, d)."""
        super().__init__(elements, part, mixture)
        assert isinstance(stretch.condition, Opening)
        self.opening, self._first = stretch.condition, first
        self._phi, self._pressure = (
            Fit(f"The {key} of {stretch.name}", getattr(self.opening, key), scalars, elements.nodes, elements.simplices)
            for key in ("phi", "pressure")
        )
        self._inflow = InflowFit(f"The velocity of {stretch.name}", self.opening.velocity, self._phi, mixture.middle)

    @cached_property
    def _initial(self) -> Floats:
        points = self.elements.points()
        return self._first(points.reshape(len(points), -1).T).reshape(points.shape[1:])

    def _entering(self, batch: Batch, outflow: Floats, t: float) -> tuple[Floats, Floats]:
        """Return the negative part of the outflow at each point, and that times the φ of what enters."""
        opening, inflow = self.opening, outflow.clip(max=0)
        if callable(opening.velocity):
            inflow, *brought = batch.weights * _sampled(self._inflow, batch, t)
            if brought:
                return inflow, brought[0]
        entering = self._initial[:, batch.rows] if opening.phi is None else _sampled(self._phi, batch, t)[0]
        return inflow, inflow * (entering - self.mixture.middle)

    def add(self, x: Unknowns, out: Residual) -> None:
        mixture, carried = self.mixture, np.zeros(len(x.q))
        for batch in self.elements:
            scalar, areas = batch.scalar, batch.weights * self.elements.normals[..., batch.rows]
            phi, outflow = scalar.sample(x.phi[self.part.where]), np.sum(areas * batch.velocity.sample(x.u), axis=0)
            scalar.add(out.divergence, -outflow)
            inflow, brought = self._entering(batch, outflow, x.t)
            scalar.add(carried, (inflow - outflow) * (phi - mixture.middle) - brought)
            own = (phi - mixture.middle) * scalar.sample(x.w[self.part.mu] - mixture.coexisting_mu)
            own -= 0.0 if isinstance(x.field, float) else phi * scalar.sample(x.field)
            pressure = _sampled(self._pressure, batch, x.t)[0]
            batch.velocity.add(out.momentum, areas * (pressure - mixture.scale * own - scalar.sample(x.q)))
        out.carried[self.part.mu] += carried

    def carrying(self, batch: Batch, phi: Floats | None) -> Floats:
        values = 1.0 if phi is None else batch.scalar.sample(phi[self.part.where]) - self.mixture.middle
        return _against_values(batch, -values * batch.weights * self.elements.normals[..., batch.rows])


class Sliding(Term):
    """The flow along a wall with dynamics of its own. One that holds matter has ∇_Γ·(ψu), and another u·∇_Γψ."""

    def add(self, x: Unknowns, out: Residual) -> None:
        psi, mu, scale = x.phi[self.part.where], self.restriction @ x.w, self.mixture.scale
        carried = np.zeros(len(psi))
        for _, velocity, scalar, weights, _ in self.elements:
            if holds_matter(self.part):
                amounts = weights * scalar.sample(psi)
                scalar.add(carried, None, amounts * velocity.sample(x.u))
                velocity.add(out.momentum, scale * amounts * scalar.gradient(mu))
            else:
                slopes = -weights * scalar.gradient(psi)
                scalar.add(carried, np.sum(slopes * velocity.sample(x.u), axis=0))
                velocity.add(out.momentum, scale * slopes * scalar.sample(mu))
        out.carried[:] += self.restriction.T @ carried

    def carrying(self, batch: Batch, phi: Floats | None) -> Floats | None:
        if phi is None:
            return None
        if holds_matter(self.part):
            return _against_gradients(batch, batch.weights * batch.scalar.sample(phi[self.part.where]))
        return _against_values(batch, -batch.weights * batch.scalar.gradient(phi[self.part.where]))


def carrying_matrix(terms: list[Term], phi: Floats | None) -> Sparse:
    """Return C, or without φ G, with a block for each pair of nodes. The terms' rows are the dofs of one part."""
    pattern = terms[0].pattern
    blocks = pattern.zeros(1, terms[0].elements.dim)
    for term in terms:
        for batch in term.elements:
            if (shares := term.carrying(batch, phi)) is not None:
                pattern.add(
                    blocks, term.elements.scalar_dofs[batch.rows], term.elements.velocity_dofs[batch.rows], shares
                )
    return pattern.matrix(blocks)


def holds_matter(wall: Part) -> bool:
    return wall.dynamics.mass_weight != 0
