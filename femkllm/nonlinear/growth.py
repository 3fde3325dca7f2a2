"""The fastest rate at which a perturbation of φ can grow, whether or not the solution shows it yet.

A perturbation v, with its chemical potentials w, obeys Bv_t = −Lw and Bᵀw = Hv. The problem is symmetric, so the
largest rate is the maximum of a Rayleigh quotient, over all pairs with Bv = −Lw:

    λ = max −vᵀHv / wᵀLw.

Every solve with the step's Jacobian, for any force and no imbalance, gives such a pair. We maximise over the span of a
few, and take the next force from the residual of the best. That is the method of E. R. Davidson, J. Comput. Phys. 17
(1975) 87–94. Its value is a lower bound on λ, which rises with each solve.
"""

import numpy as np

from femkllm._support.types import Floats, Ints, Pair
from femkllm.linalg.saddle import TOLERANCE
from femkllm.nonlinear.jacobian import Jacobian
from femkllm.nonlinear.newton import INEXACT
from femkllm.system import System

MOST_SOLVES = 10  # in one search. It bounds the cost, and the next search goes on from where this one ended.
SETTLED = 0.01  # the rise of λτ in one solve at which the search ends: a step's growth is then known to 1%
DECAYING = 0.1  # the same over |λ|τ, if λ is negative: at that pace, `MOST_SOLVES` would not reach zero
INDEPENDENT = 1e-8  # the least eigenvalue of the Gram matrix that counts: half the digits
# Of the first force, beside the last mode's residual. Without any, a new mode could never be found, and much more
# than 1 would waste the last search. It was not tuned.
NOISE = 0.3
QUICK = 10.0  # the conductance of a wall's exchange over the bulk's, from which on it counts as instant; not tuned


class _Subspace:
    """Pairs (v, w) of unit dissipation, with the two small matrices of the Rayleigh quotient."""

    def __init__(self, system: System, jacobian: Jacobian, curvatures: list[Floats]) -> None:
        self._system, self._jacobian, self._curvatures = system, jacobian, curvatures
        # The rows of v, w, Hv and Lw. Memory is taken only as rows are used.
        self._rows = [np.empty((MOST_SOLVES + 1, size)) for size in (system.fields.phi_size, system.fields.w_size) * 2]
        self._products, self._count = np.zeros((2, MOST_SOLVES + 1, MOST_SOLVES + 1)), 0

    def add(self, v: Floats, w: Floats) -> bool:
        """Add a pair, unless it dissipates nothing."""
        system, outflow, k = self._system, self._jacobian.outflow(w), self._count
        if not 0 < (size := np.sqrt(system.partition.inner(w, outflow))) < np.inf:
            return False
        vectors = v, w, system.energy.hessian_times(self._curvatures, v), outflow
        for rows, vector in zip(self._rows, vectors, strict=True):
            np.divide(vector, size, out=rows[k])
        newest = [np.einsum("ai,i->a", self._rows[j][: k + 1], self._rows[j + 2][k]) for j in (0, 1)]
        self._products[:, k, : k + 1] = self._products[:, : k + 1, k] = system.partition.total(np.array(newest))
        self._count += 1
        return True

    def best(self) -> tuple[float, Floats, Floats, Floats]:
        """Return the largest quotient λ, its v and w, and its residual Hv − λBᵀw."""
        energies, dissipations = self._products[:, : self._count, : self._count]
        sizes, basis = np.linalg.eigh(dissipations)
        basis = basis[:, sizes > INDEPENDENT] / np.sqrt(sizes[sizes > INDEPENDENT])
        rates, vectors = np.linalg.eigh(-basis.T @ energies @ basis)
        weights = basis @ vectors[:, -1]
        weights *= np.sign(weights[np.abs(weights).argmax()])  # Rounding would choose the sign, and so the next search.
        v, w, force = (np.einsum("a,ai->i", weights, rows[: self._count]) for rows in self._rows[:3])
        return float(rates[-1]), v, w, force - rates[-1] * (self._system.transport.transposed @ w)


def fastest_growth(
    system: System, jacobian: Jacobian, curvatures: list[Floats], guess: Pair | None
) -> tuple[float, Pair | None]:
    """Return λ, or 0 if nothing grows, and its (v, w) as the `guess` of the next call."""
    subspace, tau = _Subspace(system, jacobian, curvatures), jacobian.point.tau
    weights = np.zeros(system.fields.phi_size)
    for field in system.fields.evolving:
        weights[field.where] = system.parts[field.part].region.volumes

    def unit(force: Floats) -> Floats:
        return force / max(np.sqrt(system.partition.inner(force / weights, force)), 1e-300)

    rate, mode, force = -np.inf, guess, unit(weights * _noise(system.partition.phi.indices))
    if guess is not None and not system.dissipation.varies and subspace.add(*guess):
        rate, *_, residual = subspace.best()
        force = unit(residual) + NOISE * force
    elif guess is not None:  # With another L it is no such pair any more, but still a good force.
        force = unit(weights * guess[0]) + NOISE * force
    for iteration in range(MOST_SOLVES):
        v, w = jacobian.solve_alone(force, np.zeros(system.fields.w_size), _tolerance(system, jacobian))
        if not subspace.add(system.masses.without_mass(v), tau * w):
            break
        before, (rate, v, w, force) = rate, subspace.best()
        mode = v, w
        if iteration and rate - before < max(SETTLED / tau, -DECAYING * rate):
            break
    return max(rate, 0.0), mode


def _tolerance(system: System, jacobian: Jacobian) -> float:
    """Return that of an iterative solve.

    Where a wall exchanges mass at once, v is large at its nodes however short τ is, and elsewhere in proportion to τ.
    An error in that small part would be a perturbation that costs no dissipation, and so feign a huge λ.
    """
    opened = system.dissipation.has_reservoir or jacobian.feedback is not None
    if not opened and QUICK * system.cell_time > system.diffusion_time:
        return INEXACT
    return max(INEXACT * min(jacobian.point.tau / system.diffusion_time, 1), TOLERANCE)


def _noise(dofs: Ints) -> Floats:
    """Return numbers in (−1, 1) that look random, and are the same on every process that has the dof."""
    bits = (dofs.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # the mixer of SplitMix64
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) / 2.0**52 - 1
