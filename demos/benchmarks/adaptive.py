"""Compare the adaptive mesh with the uniform one of the same h: in nodes, in wall time and in the answer."""

import argparse
import time

import numpy as np

import femkllm as fk


def timed(model, space, initial, t_end, **options):
    start = time.perf_counter()
    result = fk.solve(model, space, initial, t_end=t_end, **options)
    return result, time.perf_counter() - start


def half_droplet(epsilon, space, t_end=0.02):
    """Return the run, its time, and the mass that the wall gains."""

    def initial(x):
        return np.tanh(0.2 * (1 - np.hypot(x[0] / 0.3, (x[1] - 0.1) / 0.18)) / (np.sqrt(2) * epsilon))

    model = fk.Model(epsilon=epsilon, wall=fk.KLLM(K=0, delta=epsilon, on="bottom"))
    result, seconds = timed(model, space, initial, t_end)
    return result, seconds, result.history["mass_surface"][-1] - result.history["mass_surface"][0]


def droplet(arguments):
    print("| ε | Nodes, at most | Uniform | Time | Uniform | Gain | Uniform |\n|--:|--:|--:|--:|--:|--:|--:|")
    for epsilon in arguments.epsilon or [0.02, 0.01, 0.005, 0.0025]:
        ours, seconds, gain = half_droplet(epsilon, fk.AdaptiveFEM(fk.Mesh.rectangle(0.5, 10)))
        uniform, slow, same = half_droplet(epsilon, fk.FEM(fk.Mesh.rectangle(0.5, round(1 / epsilon))))
        print(
            f"| {epsilon} | {ours.history['nodes'].max():,.0f} | {len(uniform.phi):,} | {seconds:.1f} s "
            f"| {slow:.1f} s | {gain:.5f} | {same:.5f} |",
            flush=True,
        )


def convergence(arguments):
    (epsilon,) = arguments.epsilon or [0.01]
    for parts in (1, 2, 4, 8):
        result, _, gain = half_droplet(epsilon, fk.AdaptiveFEM(fk.Mesh.rectangle(0.5, 10), h=epsilon / parts))
        energy, changes = result.history["energy"][-1], np.abs(result.history["remesh_energy"]).sum()
        print(f"h = ε/{parts}: gain {gain:.6f}, energy {energy:.5f}, of which new meshes changed {changes:.1e}")


def spinodal(arguments):
    def initial(x):
        return 0.1 * np.cos(9 * x[0] + 1) * np.cos(7 * x[1]) + 0.05 * np.cos(15 * x[0] + 11 * x[1])

    (epsilon,) = arguments.epsilon or [0.02]
    spaces = fk.AdaptiveFEM(fk.Mesh.rectangle(1, 10)), fk.FEM(fk.Mesh.rectangle(1, round(2 / epsilon)))
    (ours, seconds), (uniform, slow) = (timed(fk.Model(epsilon=epsilon), space, initial, 0.5) for space in spaces)
    times, nodes = np.geomspace(1e-5, 0.5, 200), ours.history["nodes"]
    first, second = (np.interp(times, run.history["t"], run.history["energy"]) for run in (ours, uniform))
    gaps = np.abs(first / second - 1)
    print(f"{seconds:.1f} s against {slow:.1f} s; from {nodes.max():,.0f} nodes to {nodes[-1]:,.0f}")
    print(f"The energies differ by {gaps[-1]:.2%} at the end, {np.median(gaps):.2%} mostly, {gaps.max():.2%} at most.")


def drop(arguments):
    """A quarter of a sessile drop, in the corner of a cube."""
    (epsilon,) = arguments.epsilon or [0.02]

    def initial(x):
        return np.tanh((0.25 - np.linalg.norm(x, axis=0)) / (np.sqrt(2) * epsilon))

    model = fk.Model(epsilon=epsilon, wall=fk.ContactAngle(60, on="front"))
    result, seconds = timed(model, fk.AdaptiveFEM(fk.Mesh.box(0.5, 5)), initial, 10, steady_rate=1e-3)
    (angle,) = fk.diagnostics.contact_angles(result)
    print(
        f"{angle:.1f}° for 60° at t = {result.t:.2g}, after {seconds:.0f} s on {result.history['nodes'].max():,.0f} "
        f"nodes at most; the uniform mesh has {round(1 / epsilon + 1) ** 3:,}."
    )


def main():
    problems = {problem.__name__: problem for problem in (droplet, convergence, spinodal, drop)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=problems)
    parser.add_argument("--epsilon", type=float, nargs="+")
    arguments = parser.parse_args()
    half_droplet(0.01, fk.AdaptiveFEM(fk.Mesh.rectangle(0.5, 10)), t_end=1e-4)  # This loads the compiled kernels.
    problems[arguments.problem](arguments)


if __name__ == "__main__":
    main()
