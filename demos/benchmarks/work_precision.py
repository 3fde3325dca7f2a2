"""Error against wall time for the three schemes, on the droplet of Bao and Zhang's experiment C with K = 1."""

import argparse
import csv
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import femkllm as fk

SCHEMES = {
    "StabilizedEuler": [fk.StabilizedEuler(dt) for dt in (2e-4, 2e-5, 4e-6, 1e-6, 4e-7, 2e-7)],
    "BDF2": [fk.BDF2(dt) for dt in (2e-4, 1e-4, 5e-5, 2e-5, 1e-5)],
    "AdaptiveBDF2": [fk.AdaptiveBDF2(tol) for tol in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)],
}
REFERENCE = fk.AdaptiveBDF2(2e-8)


def droplet(x):
    return np.where((abs(x[0] - 0.5) < 0.25 + 1e-9) & (x[1] < 0.5 + 1e-9), 1.0, -1.0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    model = fk.Model(epsilon=0.02, wall=fk.KLLM(K=1, delta=0.02))
    space = fk.FEM(fk.Mesh.rectangle((1, 1), (100, 100)))
    reference = fk.solve(model, space, droplet, t_end=0.1, scheme=REFERENCE).phi

    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="wall time, s", ylabel="RMS error of φ at t = 0.1")
    with (out / "work_precision.csv").open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["scheme", "linear_solves", "factorizations", "seconds", "error"])
        for name, schemes in SCHEMES.items():
            points = []
            for scheme in schemes:
                start = time.perf_counter()
                result = fk.solve(model, space, droplet, t_end=0.1, scheme=scheme)
                points.append((time.perf_counter() - start, np.sqrt(np.mean((result.phi - reference) ** 2))))
                row = [
                    scheme,
                    result.stats["linear_solves"],
                    result.stats["factorizations"],
                    *(f"{x:.3g}" for x in points[-1]),
                ]
                table.writerow(row)
                print(*row, flush=True)
                if scheme == fk.AdaptiveBDF2():
                    axes.annotate("default", points[-1], (-42, -8), textcoords="offset points")
            axes.loglog(*np.transpose(points), "o-", label=name)
    axes.legend(frameon=False)
    axes.grid(alpha=0.3)
    figure.savefig(out / "work_precision.png", dpi=110)


if __name__ == "__main__":
    main()
