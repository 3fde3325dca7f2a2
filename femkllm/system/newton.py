"""The nonlinear equations of an implicit step,

    B (φ − φ_b)/τ = −L(φ) w + f,        Bᵀw = ∇E(φ) + g,

solved by Newton's iteration on a factor that serves for many steps, with Anderson's acceleration.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femkllm._support.types import Floats
from femkllm.linalg.anderson import Anderson
from femkllm.linalg.saddle import BadFactor
from femkllm.system.bounds import Bounds
from femkllm.system.masses import Masses
from femkllm.system.system import System

LEAST_MOBILITY = 1e-10  # in the factor, over the typical one
LINEAR_TOLERANCE = 0.03
MOST_ITERATIONS = 12
LARGEST_LOGIT_STEP = 6.0
TAIL = 0.01  # of the scale of φ: a change of the logit weighs at least as much as it would that far from an end


class Step(NamedTuple):
    """The data of the equations: φ_b = `start` + `lead`, and the step must add `gain` to the masses."""

    tau: float
    start: Floats
    lead: Floats
    loads: tuple[Floats, Floats] | None
    gain: Floats | float


class Linearization:
    """The factored Jacobian at one φ and τ, but for the derivative of the mobility."""

    def __init__(self, system: System, phi: Floats, tau: float) -> None:
        self.phi, self.tau, self._system = phi, tau, system
        energy, transport, share, n = system.energy, system.transport, system.share, system.size
        curvatures = [np.nan_to_num(c, posinf=0.0, neginf=0.0) for c in energy.curvatures(phi)]
        self.conductances = transport.dissipation.conductances(phi, least=LEAST_MOBILITY)
        L, masses = transport.dissipation.matrix(self.conductances), transport.masses
        convex = energy.convex_diagonal(curvatures)
        whole = share.assembled(np.concatenate([convex, tau * L.diagonal()]))
        # About the diagonal of H + Bᵀ(τL)⁻¹B: what holds a node in place, apart from its potential and with it.
        inertia = transport.node_sums(masses * transport.whole_masses / np.maximum(whole[n:], 1e-300))
        self.inertia = np.minimum(inertia, 1e12 * whole[:n])
        self.stiffness = whole[:n] + self.inertia
        self.w_weights = transport.whole_masses / self.stiffness[transport.w_nodes]  # the φ that an error of w is worth
        # Without this, two unknowns of one node could not be told apart in a vanishing step.
        spare = 1e-12 / tau * masses * transport.whole_masses / whole[transport.w_nodes]
        spare[:n] = 0
        L = L + sparse.diags_array(spare) if len(spare) > n else L
        # H is indefinite, and its factor does not pivot. If that fails, a nearby matrix serves as well.
        for concavity in (1.0, 0.93, 0.0):
            saddle = system.saddle(tau, [np.maximum(c, concavity * c) for c in curvatures], L)
            widest = transport.dissipation.pattern if transport.dissipation.varies else None
            try:
                self._factor = system.solves.factor(replace(saddle, convex_diagonal=convex, widest_C=widest))
                break
            except BadFactor:
                if not concavity:
                    raise

    def solve(self, rhs: Floats, tolerance: float = LINEAR_TOLERANCE) -> Floats:
        return self._system.solves.solve(self._factor, rhs, None, tolerance)


class Outcome(NamedTuple):
    phi: Floats
    w: Floats
    iterations: int
    converged: bool
    contraction: float  # of the error, by the first iterations


class Newton:
    def __init__(self, system: System) -> None:
        self._system = system
        self.bounds = Bounds(system)
        self.masses = Masses(system, self.bounds)
        self._transposed = system.transport.B.T.tocsr()

    def solve(
        self, step: Step, jacobian: Linearization, phi: Floats, w: Floats, scale: float, allowed: float, rate: float
    ) -> Outcome:
        """Iterate from (`phi`, `w`) until φ is within about `allowed`. `rate` is the contraction to be expected."""
        system, bounds, n = self._system, self.bounds, len(phi)
        mismatch = step.tau / jacobian.tau
        weights = np.concatenate([np.ones(n), jacobian.w_weights]) / allowed
        if bounds.active:
            weights[:n][bounds.nodes] *= np.maximum(bounds.slope(phi)[bounds.nodes], TAIL * scale)
        anderson = Anderson(weights, system.share.total)
        rate = max(rate, abs(mismatch - 1) / (mismatch + 1))
        sizes: list[float] = []
        for iteration in range(1, MOST_ITERATIONS + 1):
            rhs = self._residual(step, phi, w)
            # With another τ in the factor, this spreads the iteration's eigenvalues evenly about 1.
            rhs[n:] *= 2 / (1 + mismatch)
            delta = jacobian.solve(rhs)
            if bounds.active:
                delta[:n] = self._logit_step(jacobian, phi, delta[:n])
            move = anderson.step(delta)
            (size,) = system.share.largest(max(np.abs(weights * move).max(), np.abs(weights * delta).max()))
            if not size < math.inf or (iteration > 2 and size > 3 * max(sizes)):
                break
            phi, w = bounds.moved(phi, move[:n]), w + move[n:]
            sizes.append(size)
            if iteration > 1:
                rate = max(size / sizes[-2], (size / sizes[0]) ** (1 / (iteration - 1)))
            if size * rate <= 1 - rate or size < 0.03:
                contraction = sizes[1] / sizes[0] if iteration > 1 else rate**0.7
                return Outcome(self.masses.restored(phi, step.start, step.gain), w, iteration, True, contraction)
        return Outcome(phi, w, iteration, False, 1.0)

    def _residual(self, step: Step, phi: Floats, w: Floats) -> Floats:
        system, dissipation = self._system, self._system.transport.dissipation
        first = self._transposed @ w - system.energy.gradient(phi)
        flow = dissipation.flow(dissipation.conductances(phi), w)
        if step.loads is not None:
            flow -= step.loads[0]
            first -= step.loads[1]
        return np.concatenate([first, system.transport.B @ (phi - step.start - step.lead) + step.tau * flow])

    def _logit_step(self, jacobian: Linearization, phi: Floats, change: Floats) -> Floats:
        """Turn the factor's change of φ into one of the logit.

        Near an end the curvature changes by orders of magnitude within a step. So the force that the factor
        asks of each node is kept, and set against the node's present stiffness.
        """
        system, bounds = self._system, self.bounds
        energy, assembled = system.energy, system.share.assembled
        force = change * jacobian.stiffness
        slope = bounds.slope(phi)
        dy = force / (assembled(energy.convex_diagonal(energy.curvatures(phi))) + jacobian.inertia) / slope
        # Away from an end, the logit's exponential would outrun what the force can do against the other terms.
        most = np.log1p(np.abs(force) / (assembled(energy.gradient_diagonal) + jacobian.inertia) / slope)
        inward = dy * bounds.coordinate(phi) < 0
        limit = np.where(inward & bounds.logarithmic(phi), np.minimum(most, LARGEST_LOGIT_STEP), np.inf)
        limited = np.clip(dy, -limit, limit)
        dy[bounds.nodes] = limited[bounds.nodes]
        return dy
