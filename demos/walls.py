"""The same droplet under each kind of wall, side by side."""

import argparse
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import femkllm as fk

WALLS = {
    "no wall": None,
    "GMS (K = 0)": fk.KLLM(K=0, delta=0.02, on="bottom"),
    "KLLM (K = 1)": fk.KLLM(K=1, delta=0.02, on="bottom"),
    "Liu–Wu (K = ∞)": fk.KLLM(K=math.inf, delta=0.02, on="bottom"),
    "Allen–Cahn (rate 100)": fk.AllenCahn(rate=100, delta=0.02, on="bottom"),
    "contact angle 45°": fk.ContactAngle(45, on="bottom"),
    "contact angle 45°, rate 100": fk.ContactAngle(45, rate=100, on="bottom"),
    "contact angle 135°": fk.ContactAngle(135, on="bottom"),
}


def square(x):
    return np.tanh(np.minimum(0.22 - abs(x[0] - 0.7), 0.4 - x[1]) / 0.03)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--quick", action="store_true", help="a coarser, shorter form")
    arguments = parser.parse_args()
    space, t_end = fk.FDM((1.4, 0.7), (84, 42) if arguments.quick else (112, 56)), 1e-3 if arguments.quick else 0.1
    grid = space.points[:, 0], space.points[:, 1], space.mesh.cells

    figure = Figure(figsize=(11, 3.5), layout="constrained")
    for axes, (name, wall) in zip(figure.subplots(2, 4).flat, WALLS.items(), strict=True):
        result = fk.solve(fk.Model(epsilon=0.02, wall=wall), space, square, t_end=t_end)
        result.plot_field(axes, colorbar=False)
        axes.tricontour(*grid, square(space.points.T), [0], colors="w", linewidths=0.7, linestyles="dashed")
        axes.set(title=name, xlabel="", ylabel="", xticks=[], yticks=[])
        mass = result.history["mass_bulk"]
        print(f"{name}: the bulk's mass changed by {mass[-1] - mass[0]:+.4f}")
    figure.suptitle(f"φ at t = {t_end:g}, with the wall at the bottom; the dashed line is the start")
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "walls.png", dpi=100)


if __name__ == "__main__":
    main()
