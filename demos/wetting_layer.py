"""A wall that prefers one phase grows a layer of it, with a depleted one behind, before the bulk separates."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import femkllm as fk


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--quick", action="store_true", help="a narrower, shorter form")
    arguments = parser.parse_args()
    width, times = (16, (10, 40)) if arguments.quick else (160, (10, 40, 160, 640))
    space = fk.FDM((width, 64), (width, 80), periodic=("x",))  # Lengths are in ε.
    model = fk.Model(epsilon=1, wall=fk.ContactAngle(0, on="bottom"))
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, len(space.points))
    run = fk.solve(model, space, noise, t_end=times[-1], scheme=fk.ImplicitBDF(1e-3), save_at=times)

    figure = Figure(figsize=(10, 3), layout="constrained")
    field, profiles = figure.subplots(1, 2, width_ratios=(1.3, 1))
    run.plot_field(field, colorbar=False)
    for state in run.snapshots:
        y, mean = fk.diagnostics.profile(state, "y")
        profiles.plot(y, mean, label=f"t = {state.t:g}")
        beyond = np.argmax(mean < 0)
        thickness = np.interp(0, mean[[beyond, beyond - 1]], y[[beyond, beyond - 1]])
        print(f"At t = {state.t:g}, φ = {mean[0]:.3f} at the wall, and the layer's thickness is {thickness:.2f}")
    profiles.set(xlabel="y", ylabel="mean of φ over x", xlim=(0, 40))
    profiles.axhline(0, color="0.7", linewidth=0.6, zorder=0)
    profiles.legend(
        frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), columnspacing=1, handlelength=1
    )
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "wetting_layer.png", dpi=100)


if __name__ == "__main__":
    main()
