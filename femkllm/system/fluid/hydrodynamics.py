"""A fluid on a space: the residual of its equations, the velocities that its boundary admits, and its energies.

Its vector `flow` has the velocity, node by node, and then the pressure q.
"""

import math
from functools import cached_property

import numpy as np

from femkllm._support import checks
from femkllm._support.errors import InputError
from femkllm._support.jit import announcing_compilation
from femkllm._support.types import Floats, Ints, Pair, Sparse
from femkllm.parallel.partition import Partition
from femkllm.physics.fluid import Opening, Slip
from femkllm.physics.mixture import Mixture
from femkllm.spaces import Space
from femkllm.spaces.location import nearest_on
from femkllm.spaces.mixed import MixedElements
from femkllm.system.data import Datum, reads_time
from femkllm.system.fields import PRESSURE, VELOCITY, FieldTable
from femkllm.system.fluid.constraints import Constraints, Stretch, stretches_of
from femkllm.system.fluid.fits import vectors
from femkllm.system.fluid.terms import (
    Interior,
    Passage,
    Residual,
    Rubbing,
    Sliding,
    Term,
    Unknowns,
    carrying_matrix,
    holds_matter,
)
from femkllm.system.fluid.vessels import Vessels
from femkllm.system.layout import Layout
from femkllm.system.parts import Part

ROUNDING = 1e-11  # of the speed that a force would drive, were it not balanced


class Hydrodynamics:
    entering = np.zeros((0, 0, 0))  # the initial φ on the openings: for each facet and corner, its place and its value

    def __init__(self, layout: Layout, parts: list[Part], bulk: Part, fields: FieldTable, partition: Partition) -> None:
        assert layout.fluid is not None and layout.velocity_nodes is not None
        self.layout, self.fluid, self.nodes, self.space = layout, layout.fluid, layout.velocity_nodes, layout.space
        self.fields, self.bulk, self.partition, self.dim = fields, bulk, partition, layout.space.mesh.dim
        self.mixture = mixture = Mixture.of(self.fluid, bulk.density)
        self.extent = float(np.ptp(self.space.points, axis=0).max())
        self.dofs, self._boundary = fields[VELOCITY].dofs, self.space.mesh.boundary_facets
        if (gravity := self.fluid.gravity) is not None and not callable(gravity):
            vectors("gravity", gravity, self.space.points[:1])
        self.constraints = constraints = Constraints(self.fluid, self.nodes)
        self._own = np.flatnonzero(np.isin(constraints.nodes, self.dofs))
        self.constrained = np.searchsorted(self.dofs, constraints.nodes[self._own]).astype(np.int32)
        self.projectors = constraints.projectors[self._own]
        self.openings = [each for each in constraints.stretches if isinstance(each.condition, Opening)]
        self.interior = Interior(self._elements(self.space.mesh.cells[bulk.rows], bulk), bulk, mixture, gravity)
        self.passages = [Passage(self._on(each.rows), bulk, mixture, each, self._first) for each in self.openings]
        self.terms: list[Term] = [self.interior, *self.passages]
        for stretch in constraints.stretches:
            if isinstance(stretch.condition, Slip) and 0 < stretch.condition.length < math.inf:
                self.terms.append(Rubbing(self._on(stretch.rows), bulk, mixture, stretch))
        self.terms += [Sliding(self._on(p.layout.facet_rows, p), p, mixture) for p in parts if self._slides(p)]
        self.data = self._given_functions()
        self._lift: tuple[float, Floats] | None = None
        with announcing_compilation():
            self.vessels = Vessels(self.interior, self.passages, partition)
        self.rigid = self._rigid_motions()

    def _elements(self, simplices: Ints, part: Part) -> MixedElements:
        return MixedElements(self.nodes, simplices, self.dofs, part.region.dofs)

    def _on(self, rows: Ints, part: Part | None = None) -> MixedElements:
        facets = self._boundary[rows]
        return self._elements(facets[self.partition.own_facets(facets)], part or self.bulk)

    def _slides(self, wall: Part) -> bool:
        """Tell whether the flow carries a wall's field along, and refuse what would pile up."""
        rows, stretches = wall.layout.facet_rows, self.constraints.stretches
        still = [each.rows for each in stretches if each.condition == Slip(0.0, on=each.condition.on)]
        moving = np.setdiff1d(rows, np.concatenate([rows[:0], *still]))
        for opening in self.openings:
            if np.isin(opening.rows, rows).any() and (holds_matter(wall) or wall.dynamics.is_open):
                raise InputError(
                    f"{wall.name.capitalize()} covers {opening.name}, through which the fluid takes φ along. Give the "
                    "wall its own part of the boundary with `on`."
                )
            if holds_matter(wall) and np.isin(self._boundary[opening.rows], self._boundary[moving]).any():
                raise InputError(
                    f"The fluid slides along {wall.name} up to {opening.name}, where the wall's own matter would pile "
                    "up. Give the end of that wall no slip, or use a ContactAngle or an AllenCahn wall."
                )
        return len(moving) > 0 and any(wall.dynamics.potential)

    def _given_functions(self) -> list[Datum]:
        found = []
        given: list[tuple[str, str, object, Stretch | None]] = [("gravity", "the fluid", self.fluid.gravity, None)]
        for each in self.constraints.stretches:
            named = ((kind, getattr(each.condition, kind, None)) for kind in ("velocity", "pressure", "phi"))
            given += [(kind, each.name, value, each) for kind, value in named]
        for kind, owner, value, stretch in given:
            if callable(value):
                found.append(self._datum(kind, f"the {kind} of {owner}", value, stretch))
        return found

    def _datum(self, kind: str, name: str, given: object, stretch: Stretch | None) -> Datum:
        assert callable(given)
        function = (lambda x, t: given(x.copy(), t)) if kind in ("gravity", "velocity") else None
        datum = Datum(kind, self.bulk.number, name, function or (lambda x, t: [given(x.copy(), t)]), reads_time(given))
        if stretch is None:
            return datum
        facets = self._boundary[stretch.rows]
        rule = self.space.region(facets[self.partition.own_facets(facets)]).quadrature
        return datum._replace(facets=lambda space: self._facets(stretch, space), rule=rule)

    def _facets(self, stretch: Stretch, space: Space) -> Ints:
        """Return those of a stretch on any mesh of the domain."""
        rows = next(each.rows for each in stretches_of(self.fluid, space) if each.condition is stretch.condition)
        return space.mesh.boundary_facets[rows]

    @cached_property
    def volumes(self) -> Floats:
        """The integral of each of the velocity's basis functions."""
        found = np.zeros(len(self.dofs))
        for batch in self.interior.elements:
            batch.velocity.add(found, batch.weights)
        return found

    def _rigid_motions(self) -> tuple[Floats, Floats] | None:
        """Return those that Stokes flow leaves open, and the forces that measure them: one a motion, and 1 on it."""
        if self.mixture.inertia or not len(motions := self.constraints.rigid_motions()[:, self.dofs]):
            return None
        if not self.vessels.closed.all():
            raise InputError(
                "Nothing holds the fluid back between its openings, as it has no inertia and slips freely everywhere. "
                "Give a wall a finite slip length, or an opening a velocity."
            )
        motions, forces = (each.reshape(len(motions), -1) for each in (motions, motions * self.volumes[:, None]))
        # Each gets the mean square 1, so that the drag on it is that of the Jacobian.
        volume = self.partition.total(self.volumes.sum(keepdims=True))[0]
        root = np.linalg.cholesky(self.partition.total(forces @ motions.T) / volume)
        return np.linalg.solve(root, motions).astype(float), np.linalg.solve(root, forces / volume).astype(float)

    @property
    def drag(self) -> float:
        """A force per volume and speed that is small beside the viscous one of any flow in the domain."""
        return min(self.mixture.viscosities) / self.extent**2

    def split(self, flow: Floats) -> Pair:
        """Return views of the velocity, of shape (dofs, d), and of the pressure."""
        return flow[self.fields[VELOCITY].where].reshape(-1, self.dim), flow[self.fields[PRESSURE].where]

    def project(self, u: Floats) -> None:
        """Remove from a velocity, or from a force, what the boundary does not leave free."""
        u[self.constrained] = np.einsum("nde,ne->nd", self.projectors, u[self.constrained])

    def admissible(self, flow: Floats, t: float) -> Floats:
        """Return the flow with the boundary's velocities of that time."""
        u, _ = self.split(flow := flow.copy())
        self.project(u)
        u[self.constrained] += self._prescribed(t)
        return flow

    def _prescribed(self, t: float) -> Floats:
        if self._lift is None or (self._lift[0] != t and self.data):
            self._lift = t, self.vessels.balanced(self.constrained, self.constraints.prescribed(t)[self._own], t)
        return self._lift[1]

    def joined(self, u: Floats | float, q: Floats | float) -> Floats:
        """Undo `split`."""
        velocity, pressure = self.split(flow := np.empty(self.fields.flow_size))
        velocity[:], pressure[:] = u, q
        return flow

    def remember_entering(self, phi: Floats) -> None:
        """Note the initial φ, given at all dofs of the space, as what enters where an opening names nothing else."""
        linear = self.space.linear
        facets = [self._facets(each, linear) for each in self.openings]
        corners = np.concatenate([np.zeros((0, self.dim), dtype=int), *facets])
        self.entering = np.concatenate([linear.points[corners], phi[linear.dof_of_node[corners], None]], axis=2)

    def _first(self, points: Floats) -> Floats:
        table = self.entering.reshape(-1, self.dim + 1)
        return nearest_on(table[:, :-1], np.arange(len(table)).reshape(-1, self.dim), points).sample(table[:, -1])

    def residual(self, t: float, phi: Floats, w: Floats, flow: Floats, acceleration: Floats) -> Pair:
        """Return what the flow carries to each node, like w, and the forces and divergences that are amiss."""
        (u, q), mobility = self.split(flow), self.layout.mobility
        out = Residual(np.zeros(len(w)), np.zeros(u.shape[::-1]), np.zeros(len(q)))

        def here() -> None:
            varied = mobility.variation(phi[self.bulk.where]) if mobility.variation else 1.0
            field = self.outer_field(t, self.bulk.region.dofs) if self.passages else 0.0
            x = Unknowns(t, phi, w, u.T.copy(), acceleration.T.copy(), q, mobility.typical * varied, field)
            for term in self.terms:
                term.add(x, out)

        with announcing_compilation():
            self.partition.world.on_all(here)
        force, _ = self.split(amiss := self.joined(out.momentum.T, out.divergence))
        self.project(force)
        if self.rigid:  # Whatever would drive such a motion is balanced, and the motion itself is held at zero.
            (motions, forces), total = self.rigid, self.partition.total
            excess = self.drag * self.vessels.volumes.sum() * total(forces @ u.ravel()) - total(motions @ force.ravel())
            force += (excess @ forces).reshape(u.shape)
            self.project(force)
        return out.carried, amiss

    def inviscid_residual(self, phi: Floats, flow: Floats, acceleration: Floats) -> Floats:
        """Return what inertia and the pressure alone leave amiss."""
        (u, q), G = self.split(flow), self.divergence
        force = self.interior.inertia(phi, acceleration.T.copy()).T + (G.T @ q).reshape(u.shape)
        self.project(force)
        return self.joined(force, G @ u.ravel())

    @cached_property
    def divergence(self) -> Sparse:
        """G, on all directions."""
        return carrying_matrix([self.interior, *self.passages], None).tocsr()

    @cached_property
    def rounding_speed(self) -> float:
        """The speed that rounding gives a fluid at rest, from the forces that cancel in it."""
        mixture, gravity, length = self.mixture, self.fluid.gravity, self.extent
        weight = 0.0 if gravity is None or callable(gravity) else max(mixture.densities) * math.hypot(*gravity) * length
        given = [abs(p) for each in self.openings if not callable(p := getattr(each.condition, "pressure", 0.0))]
        return ROUNDING * mixture.speed(max(mixture.tension / mixture.length, weight, *given), length)

    def outer_field(self, t: float, dofs: Ints) -> Floats | float:
        """Return the part of μ that is no pressure of the phases: the model's `field` and `mu_source`."""
        density, found = self.bulk.density, 0.0
        for name, function, time in (("field", density.field, ()), ("mu_source", density.mu_source, (t,))):
            if function:
                points = self.space.points[self.space.node_of_dof[dofs]]
                found = found + checks.field(f"The {name} of the bulk", function(points.T.copy(), *time), points)  # type: ignore[assignment]
        return found

    def true_pressure(self, t: float, phi: Floats, mu: Floats, q: Floats) -> Floats:
        """Return q + s (φμ − F/ε), from values at all dofs. It is q itself in a pure phase beside a flat interface."""
        mixture = self.mixture
        own = (phi - mixture.middle) * (mu - mixture.coexisting_mu) - phi * self.outer_field(t, np.arange(len(phi)))
        return (q + mixture.scale * (own - self.excess_energy(phi)))[self.space.dof_of_node]

    def excess_energy(self, phi: Floats) -> Floats:
        """Return the potential's height above the common tangent of its phases."""
        density, low = self.bulk.density, np.array(self.mixture.phases[:1])
        rise = density.weight * (density.potential.evaluate(phi)[0] - density.potential.evaluate(low)[0])
        return rise - self.mixture.coexisting_mu * (phi - low)

    def speed(self, flow: Floats) -> float:
        u = self.split(flow)[0]
        return math.sqrt(self.partition.largest(np.einsum("nd,nd->n", u, u).max())[0])

    def measured(self, phi: Floats, flow: Floats, energy: float) -> tuple[float, float, float]:
        """Return the kinetic energy, the total one for that of the phase field, and the greatest speed."""
        kinetic, potential = self.partition.total(np.array(self.interior.energies(phi, self.split(flow)[0].T.copy())))
        return float(kinetic), float(self.mixture.scale * energy + kinetic + potential), self.speed(flow)

    @property
    def is_driven(self) -> bool:
        """Whether anything outside can give the fluid energy that `measured` does not count."""
        moving = any(getattr(each.condition, "velocity", None) is not None for each in self.constraints.stretches)
        gravity = self.fluid.gravity
        return bool(moving or self.openings or (gravity is not None and (callable(gravity) or any(gravity))))
