"""Error against work in time.

`tolerances` runs the default scheme on eight unlike problems, from tol = 1e-2 to 1e-7. `schemes` times all schemes
on the paper's droplet with K = 0. An error is the root mean square over the nodes, against ImplicitBDF(1e-8).
"""

import argparse
import math
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import femkllm as fk

sys.path.append(str(Path(__file__).parent.parent))
import pfhub
import seven_circles

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
REFERENCE = fk.ImplicitBDF(1e-8)
SCHEMES = {
    "ImplicitBDF": [fk.ImplicitBDF(tol) for tol in (1e-2, 1e-3, 1e-4, 1e-5)],
    "AdaptiveBDF2": [fk.AdaptiveBDF2(tol) for tol in (1e-3, 1e-4, 1e-5, 1e-6, 3e-7)],
    "BDF2": [fk.BDF2(dt) for dt in (1e-4, 2e-5, 5e-6)],
    "StabilizedEuler": [fk.StabilizedEuler(dt) for dt in (2e-5, 4e-6)],
}


def droplet(K):
    """Experiment C of Bao and Zhang."""

    def initial(x):
        return np.where((abs(x[0] - 0.5) < 0.25 + 1e-9) & (x[1] < 0.5 + 1e-9), 1.0, -1.0)

    model = fk.Model(epsilon=0.02, wall=fk.KLLM(K=K, delta=0.02))
    return model, fk.FEM(fk.Mesh.rectangle((1, 1), (100, 100))), initial, 0.1


def quench(mobility):
    """A quarter of an ellipse rounds off under the exact logarithm."""
    model = fk.Model(epsilon=0.12, potential=fk.FloryHuggins(8), mobility=mobility)
    return (
        model,
        fk.FDM((1, 1), (64, 64)),
        lambda x: 0.5 + 0.45 * np.tanh(7 - 7 * np.hypot(x[0] / 0.75, x[1] / 0.35)),
        0.02,
    )


def coarsening():
    return (
        fk.Model(epsilon=0.01),
        fk.FDM((1, 1), (100, 100)),
        np.random.default_rng(0).uniform(-0.4, -0.2, 101**2),
        0.01,
    )


PROBLEMS = {
    "droplet, K = 0": lambda: droplet(0),
    "droplet, K = 1": lambda: droplet(1),
    "droplet, K = ∞": lambda: droplet(math.inf),
    "Flory–Huggins, θ = 8": lambda: quench(1),
    "the same, m = 4u(1 − u)": lambda: quench(lambda u: 4 * u * (1 - u)),
    "coarsening": coarsening,
    "seven circles, 128²": lambda: (seven_circles.MODEL, seven_circles.square(128), seven_circles.initial, 27),
    "PFHub 1b to t = 200": lambda: (pfhub.MODEL, fk.FEM(pfhub.square()), pfhub.initial, 200),
}


def runs(problem, schemes):
    """Yield the error, the statistics and the seconds of each scheme."""
    *arguments, t_end = problem
    reference = fk.solve(*arguments, t_end=t_end, scheme=REFERENCE).phi
    for scheme in schemes:
        start = time.perf_counter()
        result = fk.solve(*arguments, t_end=t_end, scheme=scheme)
        yield np.sqrt(np.mean((result.phi - reference) ** 2)), result.stats, time.perf_counter() - start


def tolerances(axes):
    print("| Error (solves) for `tol` = | " + " | ".join(f"{tol:.0e}" for tol in TOLERANCES) + " |")
    print("|---" + "|--:" * len(TOLERANCES) + "|")
    for name, problem in PROBLEMS.items():
        points = [
            (stats["linear_solves"], error) for error, stats, _ in runs(problem(), map(fk.ImplicitBDF, TOLERANCES))
        ]
        print(f"| {name} | " + " | ".join(f"{error:.1e} ({solves:,})" for solves, error in points) + " |", flush=True)
        (line,) = axes.loglog(*np.transpose(points), ".-", label=name)
        axes.plot(*points[2], "o", color=line.get_color())
    axes.set(xlabel="linear solves", ylabel="RMS error of φ", title="ImplicitBDF; the large dots are the default")


def schemes(axes):
    print("| Scheme | Solves | Factorisations | Seconds | Error |\n|---|--:|--:|--:|--:|")
    found = runs(droplet(0), [scheme for family in SCHEMES.values() for scheme in family])
    for name, family in SCHEMES.items():
        points = []
        for scheme, (error, stats, seconds) in zip(family, found, strict=False):
            points.append((seconds, error))
            counts = f"{stats['linear_solves']:,} | {stats['factorizations']}"
            print(f"| {scheme} | {counts} | {seconds:.1f} | {error:.1e} |", flush=True)
        axes.loglog(*np.transpose(points), "o-", label=name)
    axes.set(xlabel="wall time, s", ylabel="RMS error of φ", title="the droplet with K = 0")


def main():
    studies = {study.__name__: study for study in (tolerances, schemes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--out", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", fk.FemkllmWarning)  # Only the error in time is of interest.
    for name in arguments.studies:
        figure = Figure(figsize=(7, 4), layout="constrained")
        studies[name](axes := figure.add_subplot())
        figure.legend(frameon=False, loc="outside right center", fontsize="small")
        axes.grid(alpha=0.3)
        figure.savefig(arguments.out / f"work_{name}.png", dpi=100)


if __name__ == "__main__":
    main()
