"""The factored Jacobian of a step's equations, and a model of it by its diagonals.

    J = [  H   −Bᵀ ]        H = ∇²E(φ), the Hessian of the energy
        [ −B   −τL ]

It leaves out the derivatives of the mobility, of flows and of reactions, and so stays symmetric. It only steers an
iteration on the true residual, so neither that nor any other liberty taken here changes the result.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femkllm._support.types import Floats, Pair, Sparse
from femkllm.linalg.saddle import TOLERANCE, BadFactor, SaddlePoint
from femkllm.system import System
from femkllm.system.energy import LEAST_CURVATURE

# Storing a factor in single precision halves the time of a solve. The elimination itself is in double precision, and
# each factor's residual is checked, with double precision as the fallback. So these two only spare a hopeless try.
SINGLE_STEP = 1e-4  # of the longest step. Up to there, the assembled Lw has eight digits left, and serves too.
SINGLE_PIVOT = 1e-3  # τL over BH⁻¹Bᵀ, for the second unknown of a node: it leaves four of the seven digits
SINGULAR_PIVOT = 1e-8  # the same ratio, below which double precision has lost half its digits
BRIEF = 1e-6  # of a cell's time: the τ below which a loose iterative solve may be none at all
STIFFEST = 1e14  # the transport's term in a node's diagonal, over that of H, beyond which H is lost in rounding
IMMOBILE = 1e100  # the same ratio, for an unknown with no friction at all: infinite, but safe to multiply by
# That term of a node over the one of a single unknown, from which on that unknown is watched by itself. Less would
# watch unknowns that φ already shows, for more iterations. It was not tuned.
PINNED = 1e3
# The factors do not pivot, so an indefinite H can give them a tiny pivot by chance. Any nearby matrix is then as good,
# and a convex one cannot fail. These are the fractions of the negative curvature that are kept, with the multiples of
# BH⁻¹Bᵀ that are added to a singular τL. 0.93 is just a number near 1. The last serves consistent masses in 3D, where
# one small pivot of τL breeds others.
FALLBACKS = ((1.0, 1e-14), (0.93, 1e-11), (0.0, 1e-8), (0.0, 1e-5))


class Point(NamedTuple):
    """Where a Jacobian is taken. Without a `w`, it leaves out how a wall's flux depends on μ."""

    phi: Floats
    tau: float
    w: Floats | None = None
    t: float = 0.0


class Diagonals:
    """Each node by itself, with its neighbours held. With h, c and m for the diagonals of H, τL and B, it has

        h δφ − Σ m δw = force,        m δφ + c δw = 0 for each of its unknowns in w,

    and so (h + Σ m²/c) δφ = force. That sum is the `transport`'s term: it is hard to move mass in a short time.
    """

    def __init__(self, system: System, curvatures: list[Floats], friction: Floats) -> None:
        energy, transport, partition = system.energy, system.transport, system.partition
        self._world, nodes, m = system.world, transport.w_nodes, transport.whole_masses
        gradient = energy.gradient_diagonal + energy.least_diagonal
        self.own_hessian = gradient + energy.convex_weights(curvatures)  # this process's term of h
        h, self.friction = partition.phi.assembled(self.own_hessian), partition.w.assembled(friction)
        compliances = m / np.maximum(self.friction, m * m / (IMMOBILE * h[nodes]))
        sums = transport.node_sums(transport.masses * compliances)
        self.transport = np.minimum(sums, STIFFEST * h)
        self.total = h + self.transport
        self.without_potential = partition.phi.assembled(gradient) + self.transport
        self.w_response = compliances / sums[nodes]  # −δw over the force that the transport takes up
        # The δφ that a δw causes. A stiff coupling of ψ to φ does not resist it, as the two then move together.
        self.coupling = partition.phi.assembled(energy.coupling_diagonal + 0 * h)
        self.w_worth = m / (self.total - self.coupling)[nodes]
        # The diagonal of BH⁻¹Bᵀ. It is the same for two unknowns at one node, so only τL tells those apart.
        self.schur = transport.doubled * transport.masses * m / h[nodes]
        # A wall that cannot pass its mass on pins φ, and so does a bulk with no mobility. An error of the node's other
        # unknown then moves no φ, and has no worth above. But each prediction would amplify it.
        self.pinned = np.flatnonzero(PINNED * m * compliances < sums[nodes])
        self.pinned_worth = (m / h[nodes])[self.pinned]

    def has_pivots_above(self, fraction: float) -> bool:
        """All processes get the same answer, or they would go on to different sums and wait for each other."""
        return not self._world.largest(not np.all(self.friction >= fraction * self.schur))


class Jacobian:
    def __init__(self, system: System, point: Point, *, convex: bool = False, counted: bool = True) -> None:
        """A `convex` one has |F''| in place of F''."""
        self.point, self._system = point, system
        curvatures = [np.nan_to_num(c, posinf=0.0, neginf=0.0) for c in system.energy.curvatures(point.phi)]
        curvatures = list(map(np.abs, curvatures)) if convex else curvatures
        self.feedback = self._feedback()
        L = system.dissipation.matrix(point.phi)
        self._L = L = L if self.feedback is None else L + self.feedback
        self.diagonals = diagonals = Diagonals(system, curvatures, point.tau * L.diagonal())
        self.single = point.tau < SINGLE_STEP * system.longest_step and diagonals.has_pivots_above(SINGLE_PIVOT)
        for saddle in self._matrices(curvatures):
            try:
                self._factored(saddle, counted)
                return
            except BadFactor as error:
                failure = error
        raise failure

    def _factored(self, saddle: SaddlePoint, counted: bool) -> None:
        self._factor = self._system.solves.factor(saddle, counted=counted)

    def _feedback(self) -> Sparse | None:
        """Return −∂f/∂w, if a wall's flux depends on μ."""
        system, (phi, _, w, t) = self._system, self.point
        if w is None or not system.forcing.sees_mu:
            return None
        matrix = system.forcing.feedback(t, phi, w)
        return matrix if system.world.largest(bool(matrix.count_nonzero())) else None

    def _matrices(self, curvatures: list[Floats]) -> Iterator[SaddlePoint]:
        """Yield J, and then the matrices to fall back on."""
        system, tau, diagonals = self._system, self.point.tau, self.diagonals
        for kept, regularisation in FALLBACKS:
            singular = not diagonals.has_pivots_above(max(SINGULAR_PIVOT, regularisation))
            least = [0.0 if kept else LEAST_CURVATURE * part.density.usual_curvature() for part in system.parts]
            L = self._L + sparse.diags_array(regularisation / tau * diagonals.schur) if singular else self._L
            used = [np.maximum(c, kept * c + s) for c, s in zip(curvatures, least, strict=True)]
            more = {"convex_diagonal": diagonals.own_hessian, "widest_L": system.dissipation.pattern}
            yield replace(system.saddle(tau, used, L), **more, steers=True, single=self.single)  # type: ignore[arg-type]

    def outflow(self, w: Floats) -> Floats:
        """Return Lw, for a perturbation w."""
        if self.single:
            return self._L @ w
        flow = self._system.dissipation.product(self.point.phi, w)
        return flow if self.feedback is None else flow + self.feedback @ w

    def solve(self, force: Floats, imbalance: Floats, tolerance: float) -> Pair:
        """Return δφ and δw. Only an iterative solver looks at the relative `tolerance`."""
        return self.solve_alone(force, imbalance, tolerance)

    def solve_alone(self, force: Floats, imbalance: Floats, tolerance: float) -> Pair:
        """Do so with any fluid held at rest."""
        fields, tolerance = self._system.fields, max(tolerance / self._digits_lost(), min(tolerance, TOLERANCE))
        return fields.split(self._system.solves.solve(self._factor, fields.joined(force, imbalance), None, tolerance))

    def _digits_lost(self) -> float:
        """Return the factor by which the iterative solver may overrate a residual, and so stop too early.

        With consistent masses, the w that only τL holds, at a node with two unknowns, reaches beyond the layer that the
        preconditioner solves exactly. What is cut off there is amplified in proportion to 1/√τ.
        """
        system = self._system
        doubled = any(wall.is_trace and wall.dynamics.potential.own for wall in system.layout.walls)
        if not doubled or system.bulk.rule.at_nodes:
            return 1.0
        return max(1.0, (BRIEF * system.cell_time / self.point.tau) ** 0.5)
