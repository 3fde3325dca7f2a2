"""An even mixture separates, and its domains grow like t^(1/3): the law of Lifshitz and Slyozov."""

import argparse
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import femkllm as fk
from femkllm.diagnostics import domain_size, fitted_order, structure_factor


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a small form, with too few domains to find the law")
    arguments = parser.parse_args()
    side, t_end = (32, 400) if arguments.quick else (256, 4000)
    space = fk.FDM((side, side), (side, side), periodic=("x", "y"))  # Lengths are in ε.
    noise = np.random.default_rng(arguments.seed).uniform(-0.1, 0.1, len(space.points))
    times = np.geomspace(t_end / 20, t_end, 13)
    run = fk.solve(fk.Model(epsilon=1), space, noise, t_end=t_end, scheme=fk.ImplicitBDF(1e-2), save_at=times)
    sizes = np.array([domain_size(state) for state in run.snapshots])
    exponent = fitted_order(times, sizes)
    print(
        f"From t = {times[0]:g} to {t_end:g}, domains grow from {sizes[0]:.1f} to {sizes[-1]:.1f}, as t^{exponent:.3f}"
    )

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    field, growth, spectra = figure.subplots(1, 3)
    run.plot_field(field)
    growth.loglog(times, sizes, "o", label=f"measured: exponent {exponent:.3f}")
    growth.loglog(times, sizes[6] * (times / times[6]) ** (1 / 3), "k--", label="exponent 1/3")
    growth.set(xlabel="t", ylabel="domain size L")
    growth.set_xticks([], minor=True)
    growth.set_xticks(times[::4], [f"{t:.0f}" for t in times[::4]])
    growth.yaxis.set_minor_formatter("{x:g}")
    growth.yaxis.set_major_formatter("{x:g}")
    for state, size in list(zip(run.snapshots, sizes, strict=True))[::4]:
        k, S = structure_factor(state)
        spectra.plot(k * size, S / size**2, ".-", label=f"t = {state.t:.0f}")
    spectra.set(xlabel="k L", ylabel="S / L²", xlim=(0, 8))
    for axes in (growth, spectra):
        axes.legend(frameon=False)
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "coarsening.png", dpi=100)
    return arguments.quick or abs(exponent - 1 / 3) <= 0.05


if __name__ == "__main__":
    sys.exit(not main())
