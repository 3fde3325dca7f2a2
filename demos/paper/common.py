"""What the six experiments share: options, the two backends, figures, tables and findings.

They are those of X. Bao and H. Zhang, "Numerical approximations and error analysis of the Cahn-Hilliard
equation with reaction rate dependent dynamic boundary conditions", arXiv:2007.13546.
"""

import argparse
import csv
import math
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import track

import femkllm as fk


def options(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--backend", choices=("fem", "fdm"), default="fem")
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="the folder for figures and tables")
    parser.add_argument("--quick", action="store_true", help="a coarser, shorter form that takes seconds")
    # The paper's noise is unknown. Whether B coarsens to one droplet by t = 1 depends on it; with this seed it does.
    parser.add_argument("--seed", type=int, default=1, help="of the random start of experiments A and B")
    return parser.parse_args()


class Experiment:
    """One experiment on one backend. Its files are named after both."""

    def __init__(self, letter, arguments):
        self.letter, self.backend, self.quick = letter, arguments.backend, arguments.quick
        self._folder, self.findings = arguments.out, {}
        self._folder.mkdir(parents=True, exist_ok=True)
        if self.quick:
            print(
                f"{letter}: the quick form shows trends only. Its cells may be too large for its numbers to be right."
            )
            warnings.filterwarnings("ignore", "The mesh is too coarse", fk.FemkllmWarning)

    def square(self, side, cells=100):
        """Return the paper's 100 × 100 cells unless told otherwise, or 40 × 40 in the quick form."""
        size, cells = (side, side), (40, 40) if self.quick else (cells, cells)
        return fk.FDM(size, cells) if self.backend == "fdm" else fk.FEM(fk.Mesh.rectangle(size, cells))

    def each(self, cases):
        """Go through the cases with a progress bar."""
        return track(cases, f"Experiment {self.letter} ({self.backend})", console=Console(stderr=True))

    def path(self, name):
        return self._folder / f"{self.letter}_{self.backend}_{name}"

    def table(self, name, header, rows):
        with self.path(f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([header, *rows])

    def histories(self, runs):
        names = list(next(iter(runs.values())).history)
        rows = [
            [case, *row] for case, run in runs.items() for row in np.column_stack(list(run.history.values())).tolist()
        ]
        self.table("history", ["case", *names], rows)

    def fields(self, runs, limits=(-1, 1)):
        """Draw a row of snapshots for each run."""
        columns = len(next(iter(runs.values())).snapshots)
        figure = Figure(figsize=(1.75 * columns + 1, 1.75 * len(runs) + 0.3), layout="constrained")
        grid = figure.subplots(len(runs), columns, squeeze=False)
        for row, (case, run) in zip(grid, runs.items(), strict=True):
            side = math.isqrt(len(run.phi))
            for axes, state in zip(row, run.snapshots, strict=True):
                image = axes.imshow(state.phi.reshape(side, side), "RdBu_r", origin="lower", interpolation="bilinear")
                image.set_clim(*limits)
                axes.set(xticks=[], yticks=[], title=f"t = {state.t:g}" if axes in grid[0] else "")
            row[0].set_ylabel(case)
        figure.colorbar(image, ax=grid, shrink=0.7, label="φ")
        figure.savefig(self.path("phi.png"), dpi=110)

    def curves(self, name, runs, panels, since=0.0, until=math.inf):
        """Draw history columns against time; `panels` has a list of columns for each title."""
        figure = Figure(figsize=(3.8 * len(panels) + 0.6, 3.3), layout="constrained")
        for axes, (title, columns) in zip(
            figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
        ):
            for k, (case, run) in enumerate(runs.items()):
                shown = (since <= run.history["t"]) & (run.history["t"] <= until * (1 + 1e-9))
                for column in columns:
                    label = case if column == columns[0] else None
                    axes.plot(run.history["t"][shown], run.history[column][shown], f"C{k}", label=label)
            low, high = axes.get_ylim()
            if high - low < 1e-6:  # Constant but for rounding.
                axes.set_ylim(low - 0.01, high + 0.01)
            axes.set(xlabel="t", title=title)
            axes.locator_params(axis="x", nbins=5)
            axes.grid(alpha=0.3)
        figure.axes[0].legend(frameon=False)
        figure.savefig(self.path(f"{name}.png"), dpi=110)

    def laws(self, runs):
        """Draw and check what every run must show, and write the histories."""
        self.histories(runs)
        # The first steps take the energy of the rough start away, which would flatten all the rest.
        self.curves("energy", runs, {"energy from t = 0.0003 on": ["energy"]}, since=3e-4)
        self.curves(
            "mass", runs, {"bulk mass": ["mass_bulk"], "surface mass": ["mass_surface"], "total mass": ["mass"]}
        )
        rise = max(np.diff(run.history["energy"]).max() for run in runs.values())
        drift = max(np.ptp(run.history["mass"]) for run in runs.values())
        self.check("the energy falls at every step", rise < 1e-12, f"largest change {rise:.1e}")
        self.check("the total mass is constant", drift < 1e-10, f"drift {drift:.1e}")

    def extremes(self, runs):
        """Draw the extremes, and return the lowest and the highest value."""
        self.curves(
            "extremes", runs, {"extremes of φ": ["phi_min", "phi_max"], "extremes of ψ": ["psi_min", "psi_max"]}
        )
        histories = [run.history for run in runs.values()]
        return min(h["phi_min"].min() for h in histories), max(h["phi_max"].max() for h in histories)

    def check(self, finding, holds, evidence):
        self.findings[finding] = bool(holds), evidence

    def report(self):
        """Say which of the paper's findings hold, and return whether all do."""
        rows = [
            (finding, "holds" if holds else "FAILS", evidence) for finding, (holds, evidence) in self.findings.items()
        ]
        self.table("findings", ["finding", "verdict", "evidence"], rows)
        for finding, verdict, evidence in rows:
            print(f"{self.letter} {verdict}: {finding} ({evidence})")
        return all(holds for holds, _ in self.findings.values())


def model(K, *, kappa=1.0):
    return fk.Model(epsilon=0.02, wall=fk.KLLM(K=K, delta=0.02, kappa=kappa))


def droplet(x):
    """+1 on [0.25, 0.75] × [0, 0.5], edges included, and −1 elsewhere."""
    return np.where((abs(x[0] - 0.5) < 0.25 + 1e-9) & (x[1] < 0.5 + 1e-9), 1.0, -1.0)


def noise(space, seed):
    """Return uniform noise in [0.4, 0.6] on the paper's grid; a coarser grid gets local means of the same field."""
    side = math.isqrt(len(space.points))
    means = np.maximum(0, 1 - (side - 1) * abs(np.linspace(0, 1, side)[:, None] - np.linspace(0, 1, 101)))
    means[[0, -1]] = np.eye(101)[[0, -1]]  # The wall keeps its own values.
    means /= means.sum(axis=1, keepdims=True)
    return (means @ np.random.default_rng(seed).uniform(0.4, 0.6, (101, 101)) @ means.T).ravel()


def length_on_wall(state, low, high):
    """Return the length of the wall on which low < ψ < high."""
    wider, narrower = (sum(drop.wetted for drop in fk.diagnostics.droplets(state, level)) for level in (low, high))
    return wider - narrower


def listed(values, spec=".4g"):
    return ", ".join(format(value, spec) for value in values)
