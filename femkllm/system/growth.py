"""The fastest rate at which a perturbation of φ can grow, whether or not the solution shows it yet."""

import numpy as np

from femkllm._support.types import Floats, Ints
from femkllm.system.masses import Masses
from femkllm.system.newton import Linearization
from femkllm.system.system import System

ITERATIONS = 3


def fastest_growth(
    system: System, masses: Masses, jacobian: Linearization, phi: Floats, force: Floats | None
) -> tuple[float, Floats]:
    """Return the largest λ = −vᵀHv / wᵀLw over the v with Bv = −Lw, and its v as the `force` for the next call.

    Every solve with the factor gives such a pair, so this is Davidson's method. Its value is a lower bound.
    """
    energy, transport, share, n = system.energy, system.transport, system.share, system.size
    curvatures = energy.curvatures(phi)
    weights = system.parts[0].region.weights
    noise = _noise(system.parts[0].region.dofs)
    if share.largest(*(-c.min(initial=0.0) for c in curvatures)) <= [0.0] * len(curvatures):
        return 0.0, noise
    if force is not None:
        noise = force / np.sqrt(share.inner(force, weights * force)) + 0.3 * noise / np.sqrt(energy.sizes[0])
    rhs = np.concatenate([weights * noise, np.zeros(len(transport.w_nodes))])
    moves, potentials, forces, flows = [], [], [], []
    rate, best = 0.0, noise
    for _ in range(ITERATIONS):
        solution = jacobian.solve(rhs)
        v, w = masses.without_mass(solution[:n]), jacobian.tau * solution[n:]
        flow = transport.dissipation.flow(jacobian.conductances, w)
        size = np.sqrt(share.inner(w, flow))
        if not 0 < size < np.inf:
            break
        moves.append(v / size)
        potentials.append(w / size)
        flows.append(flow / size)
        forces.append(energy.hessian_times(curvatures, moves[-1]))
        stiffness = share.total(np.einsum("ai,bi", moves, forces))
        sizes, basis = np.linalg.eigh(share.total(np.einsum("ai,bi", potentials, flows)))
        basis = basis[:, sizes > 1e-8] / np.sqrt(sizes[sizes > 1e-8])
        rates, vectors = np.linalg.eigh(-basis.T @ stiffness @ basis)
        rate, mixture = float(rates[-1]), basis @ vectors[:, -1]
        best, w, push = (np.einsum("a,ai", mixture, each) for each in (moves, potentials, forces))
        rhs[:n] = push - rate * (transport.B.T @ w)
    return max(rate, 0.0), best


def _noise(dofs: Ints) -> Floats:
    """Return numbers in (−1, 1) that look random, and are the same on every process that has the dof."""
    bits = (dofs.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # the mixer of SplitMix64
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) / 2.0**52 - 1
