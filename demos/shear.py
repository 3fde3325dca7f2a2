"""A droplet on a wall in a shear flow, for several couplings (K, L) of the bulk-surface model."""

import argparse
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import femkllm as fk

COUPLINGS = [(0, 0), (0, math.inf), (1, 1), (math.inf, math.inf)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--quick", action="store_true", help="a coarser, shorter form")
    arguments = parser.parse_args()
    epsilon, t_end = (0.07, 0.002) if arguments.quick else (0.025, 0.02)
    space = fk.FDM((2, 0.75), (round(3.2 / epsilon), round(1.2 / epsilon)), periodic=("x",))

    def droplet(x):
        return np.tanh((0.35 - np.hypot(x[0] - 0.6, x[1])) / (math.sqrt(2) * epsilon))

    figure = Figure(figsize=(10, 4.6), layout="constrained")
    for axes, (K, L) in zip(figure.subplots(2, 2).flat, COUPLINGS, strict=True):
        wall = fk.BulkSurface(K=K, L=L, delta=epsilon, on="bottom")
        model = fk.Model(epsilon=epsilon, mobility=0.3, wall=wall, velocity=lambda x, t: [80 * x[1], 0])
        result = fk.solve(model, space, droplet, t_end=t_end)
        result.plot_field(axes, colorbar=False)
        axes.set_title(f"K = {K:g}, L = {L:g}".replace("inf", "∞"))
        print(f"K = {K:g}, L = {L:g}: its centre has moved to x = {fk.diagnostics.droplets(result)[0].center[0]:.3f}")
    figure.suptitle(f"φ, and ψ on the wall, at t = {t_end:g}; the droplet began at x = 0.6")
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "shear.png", dpi=100)


if __name__ == "__main__":
    main()
