"""The PFHub benchmarks 1b and 1c (NIST and CHiMaD, github.com/usnistgov/pfhub): spinodal decomposition.

    energy = ∫ 5 (c − 0.3)² (0.7 − c)² + |∇c|²        c_t = 5 Δ(f'(c) − 2 Δc)

That is ε = 2, F = 10 (c − 0.3)² (0.7 − c)² and a mobility of 5, with no flux through the boundary.
`pfhub_published.csv` has energies interpolated from the results that their authors uploaded to PFHub or
published beside it, each under the name of its upload.
"""

import argparse
import csv
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import femkllm as fk

WELLS = 10 * np.polynomial.Polynomial.fromroots([0.3, 0.3, 0.7, 0.7])
MODEL = fk.Model(epsilon=2, mobility=5, potential=fk.Polynomial(WELLS.coef, (0.3, 0.7)))


def initial(points):
    x, y = points
    waves = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.01 * (waves + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


def square():
    return fk.Mesh.rectangle((200, 200), (200, 200))


def tee():
    """Return [0, 20] × [0, 100] under [−40, 60] × [100, 120], cut from a grid."""
    grid = fk.Mesh.rectangle((100, 120), (100, 120))
    points = grid.points - [40, 0]
    x, y = points[grid.cells].mean(axis=1).T
    return fk.Mesh(points, grid.cells[(y > 100) | (abs(x - 10) < 10)])


def published(benchmark):
    """Return the energy at each time, for each upload."""
    curves = defaultdict(dict)
    with Path(__file__).with_name("pfhub_published.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            if row["benchmark"] == benchmark:
                curves[row["upload"]][float(row["time"])] = float(row["free_energy"])
    return curves


def deviations(history, curves):
    """Return our energy's relative distance from the published median, at each listed time from 20 on."""
    times = sorted({t for curve in curves.values() for t in curve if 20 <= t <= history["t"][-1]})
    medians = [np.median([curve[t] for curve in curves.values() if t in curve]) for t in times]
    return dict(zip(times, np.interp(times, history["t"], history["energy"]) / medians - 1, strict=True))


def main():
    parser = argparse.ArgumentParser(description="Run the PFHub benchmarks 1b and 1c.")
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--quick", action="store_true", help="stop at t = 50, not 10,000")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure, worst = Figure(figsize=(9.5, 7), layout="constrained"), 0.0
    for (field, energy), (name, mesh) in zip(
        figure.subplots(2, 2, width_ratios=(1, 1.5)), (("1b", square), ("1c", tee)), strict=True
    ):
        start, t_end, curves = time.perf_counter(), 50 if arguments.quick else 10_000, published(name)
        result = fk.solve(MODEL, fk.FEM(mesh()), initial, t_end=t_end, save_at=[min(t_end, 1000)], progress=True)
        gaps, history, shown = deviations(result.history, curves), result.history, result.snapshots[0]
        worst = max(worst, *map(abs, gaps.values()))
        print(f"{name}: t = {t_end} in {time.perf_counter() - start:.1f} s and {result.stats['steps']} steps")
        print("  from the published median: " + ", ".join(f"{gap:+.1%} at {t:g}" for t, gap in gaps.items()))
        table = np.column_stack([history["t"], history["energy"]])
        np.savetxt(arguments.out / f"pfhub_{name}.csv", table, delimiter=",", header="time,free_energy", comments="")

        field.tripcolor(*result.space.points.T, result.space.mesh.cells, shown.phi, shading="gouraud", cmap="RdBu_r")
        field.set(aspect="equal", title=f"{name}: c at t = {shown.t:g}")
        for upload, curve in curves.items():
            energy.semilogx(
                *np.transpose([point for point in curve.items() if point[0]]), "o", ms=4, alpha=0.7, label=upload
            )
        energy.semilogx(*table[history["t"] >= 0.8].T, "k", label="femkllm")
        energy.set(xlabel="t", ylabel="free energy", title="against the results on PFHub")
        energy.legend(frameon=False, fontsize="small")
    figure.savefig(arguments.out / "pfhub.png", dpi=100)
    sys.exit(0 if worst < 0.03 else "An energy is more than 3% from the published median.")


if __name__ == "__main__":
    main()
