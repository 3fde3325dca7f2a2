"""The seven circles of Church, Guo, Jimack, Madzvamuse, Promislow, Wetton, Wise and Yang.

Commun. Comput. Phys. 26 (2019) 947: u_t = −ε² Δ²u + Δ(u³ − u) on a periodic square of side 2π, with ε = 0.1. The
small circles feed the large ones, and the benchmark is when u changes sign at the centres of two of them. The
values to meet are from an independent Fourier ETDRK4 run, with 256² modes and dt = 0.002.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import femkllm as fk

EPSILON = 0.1
MODEL = fk.Model(epsilon=EPSILON, mobility=EPSILON, potential=fk.Quartic())
CIRCLES = np.pi * np.array(
    [
        (1 / 2, 1 / 2, 1 / 5),
        (1 / 4, 3 / 4, 2 / 15),
        (1 / 2, 5 / 4, 2 / 15),
        (1, 1 / 4, 1 / 10),
        (3 / 2, 1 / 4, 1 / 10),
        (1, 1, 1 / 4),
        (3 / 2, 3 / 2, 1 / 4),
    ]
)
VANISHING = {(np.pi / 2, np.pi / 2): 6.339, (3 * np.pi / 2, 3 * np.pi / 2): 26.010}


def initial(x):
    depths = [np.maximum(radius - np.hypot(x[0] - a, x[1] - b), 1e-9) for a, b, radius in CIRCLES]
    return sum(2 * np.exp(-((EPSILON / depth) ** 2)) for depth in depths) - 1


def square(cells):
    return fk.FDM((2 * np.pi, 2 * np.pi), (cells, cells), periodic=("x", "y"))


def main():
    parser = argparse.ArgumentParser(description="Run the benchmark of the seven circles.")
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--quick", action="store_true", help="96² cells, not 256², and the first circle only")
    arguments = parser.parse_args()
    space, t_end, within = (square(96), 7, 0.05) if arguments.quick else (square(256), 27, 0.005)
    due = {point: t for point, t in VANISHING.items() if t < t_end}
    nodes = {f"u{k}": np.linalg.norm(space.points - point, axis=1).argmin() for k, point in enumerate(due)}
    measure = {name: lambda state, node=node: state.phi[node] for name, node in nodes.items()}

    start = time.perf_counter()
    result = fk.solve(MODEL, space, initial, t_end=t_end, measure=measure, save_at=np.linspace(0, t_end, 4))
    print(f"{result.stats['steps']} steps in {time.perf_counter() - start:.1f} s")
    worst = 0.0
    for name, expected in zip(nodes, due.values(), strict=True):
        u, t = result.history[name], result.history["t"]
        k = np.argmax(u < 0)
        found = np.interp(0, u[[k, k - 1]], t[[k, k - 1]])
        worst = max(worst, abs(found / expected - 1))
        print(f"A circle vanishes at t = {found:.3f}: {found / expected - 1:+.2%} from {expected}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    result.plot_snapshots().savefig(arguments.out / "seven_circles.png", dpi=100)
    sys.exit(0 if worst < within else f"A time is off by more than {within:.1%}.")


if __name__ == "__main__":
    main()
