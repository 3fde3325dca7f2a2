"""The fastest rate at which a perturbation of φ can grow, whether or not the solution shows it yet."""

import numpy as np

from femkllm._support.types import Floats, Ints
from femkllm.system.masses import Masses
from femkllm.system.newton import Linearization
from femkllm.system.system import System

MOST_ITERATIONS = 10
SETTLED = 0.01  # the rise of the rate, times the factor's τ, at which the iteration ends


def fastest_growth(
    system: System, masses: Masses, jacobian: Linearization, curvatures: list[Floats], guess: Floats | None
) -> tuple[float, Floats]:
    """Return the largest λ = −vᵀHv / wᵀLw over the v with Bv = −Lw, and its (v, w) as the `guess` of the next call.

    Every solve with the factor gives such a pair, so this is Davidson's method. Its value is a lower bound.
    """
    energy, transport, share, n = system.energy, system.transport, system.share, system.size
    weights = np.zeros(n)
    for part in system.parts[::-1]:
        weights[part.where] = part.region.weights
    # Memory is taken only as rows are used. The forces are Hv and Lw of each pair.
    pairs, forces = np.empty((2, MOST_ITERATIONS + 1, n + len(transport.w_nodes)))
    products, count = np.zeros((2, len(pairs), len(pairs))), 0

    def best_with(pair: Floats) -> tuple[float, Floats, Floats]:
        """Add a pair, and return the best mixture's rate, itself, and its residual Hv − λBᵀw."""
        nonlocal count
        flow = jacobian.flow(pair[n:])
        if not 0 < (size := np.sqrt(share.inner(pair[n:], flow))) < np.inf:
            return -np.inf, pair, pair[:n]
        np.divide(pair, size, out=pairs[count])
        np.divide(flow, size, out=forces[count, n:])
        forces[count, :n] = energy.hessian_times(curvatures, pairs[count, :n])
        count += 1
        blocks = slice(n), slice(n, None)
        newest = [np.einsum("ai,i->a", pairs[:count, block], forces[count - 1, block]) for block in blocks]
        products[:, count - 1, :count] = products[:, :count, count - 1] = share.total(np.array(newest))
        stiffness, friction = products[:, :count, :count]
        sizes, basis = np.linalg.eigh(friction)
        basis = basis[:, sizes > 1e-8] / np.sqrt(sizes[sizes > 1e-8])
        rates, vectors = np.linalg.eigh(-basis.T @ stiffness @ basis)
        shares = basis @ vectors[:, -1]
        shares *= np.sign(shares[np.abs(shares).argmax()])  # Rounding would choose the sign, and so the next search.
        best, force = (np.einsum("a,ai->i", shares, each) for each in (pairs[:count], forces[:count, :n]))
        return float(rates[-1]), best, force - rates[-1] * (transport.B.T @ best[n:])

    def unit(load: Floats) -> Floats:
        return load / max(np.sqrt(share.inner(load / weights, load)), 1e-300)

    # Some noise always goes in, or a mode that the guess lacks could never be found.
    rate, best, load = (
        -np.inf,
        np.zeros(n + len(transport.w_nodes)),
        unit(weights * _noise(share.indices)),
    )
    if guess is not None and transport.dissipation.varies:  # Then it is no such pair any more.
        load = unit(weights * guess[:n]) + 0.1 * load
    elif guess is not None:
        rate, best, residual = best_with(guess)
        load = unit(residual) + 0.3 * load
    for iteration in range(MOST_ITERATIONS):
        pair = jacobian.solve(np.concatenate([load, np.zeros(len(transport.w_nodes))]))
        found = best_with(np.concatenate([masses.without_mass(pair[:n]), jacobian.tau * pair[n:]]))
        if found[0] == -np.inf:
            break
        rise, (rate, best, load) = found[0] - rate, found
        if iteration and rise * jacobian.tau < SETTLED * max(1, -10 * rate * jacobian.tau):
            break
    return max(rate, 0.0), best


def _noise(dofs: Ints) -> Floats:
    """Return numbers in (−1, 1) that look random, and are the same on every process that has the dof."""
    bits = (dofs.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # the mixer of SplitMix64
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) / 2.0**52 - 1
