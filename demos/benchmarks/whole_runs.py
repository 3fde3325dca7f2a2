"""Time whole runs of a droplet, set-up included, to a root-mean-square error of 1e-3.

Needs `pip install ".[benchmark]"`. Each solver tries its settings from the cheapest on, and its best time within
the error counts. `large` times default runs alone.
"""

import argparse
import math
import time
import warnings
from dataclasses import dataclass

import numpy as np
from memory import peak_bytes
from peers import with_cosines, with_ngsolve

import femkllm as fk

ERROR = 1e-3


@dataclass
class Droplet:
    """A block on the floor of the unit square or cube, or beside the centre of a ball of the same volume."""

    dim: int
    cells: int
    epsilon: float
    t_end: float
    wall: bool = True
    ball: bool = False

    def space(self):
        size, cells = (1,) * self.dim, (self.cells,) * self.dim
        if self.ball:
            return fk.FEM(fk.Mesh.ball(0.62, 1.83 / self.cells, center=(0.5, 0.5, 0.5)).refined())
        return (
            fk.FEM((fk.Mesh.box if self.dim == 3 else fk.Mesh.rectangle)(size, cells))
            if self.wall
            else fk.FDM(size, cells)
        )

    def model(self):
        return fk.Model(epsilon=self.epsilon, wall=fk.KLLM(K=1, delta=self.epsilon) if self.wall else None)

    def initial(self, x):
        depth = np.minimum(0.25 - np.abs(np.delete(x, 1, axis=0) - 0.5).max(axis=0), 0.5 - x[1])
        return np.tanh(depth / (math.sqrt(2) * self.epsilon))

    def __str__(self):
        shape = "a ball" if self.ball else f"{self.cells}{'²³'[self.dim - 2]}"
        return f"{shape}, {'KLLM wall' if self.wall else 'no wall'}"


def with_femkllm(problem, phi, tol):
    return fk.solve(problem.model(), problem.space(), phi, t_end=problem.t_end, scheme=fk.ImplicitBDF(tol)).phi


OURS = with_femkllm, [[0.1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4]]
NGSOLVE = with_ngsolve, [[0.3, 0.1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4]]
COSINES = with_cosines, [[(16 * round(2 ** (k / 2)), shift) for k in range(2, 18)] for shift in (0.5, 1, 2)]
RACES = [
    (Droplet(2, 100, 0.02, 0.1), NGSOLVE),
    (Droplet(3, 28, 0.04, 0.02), NGSOLVE),
    (Droplet(2, 100, 0.02, 0.1, wall=False), COSINES),
    (Droplet(3, 48, 0.025, 0.02, wall=False), COSINES),
]
LARGE = {"48": Droplet(3, 48, 0.025, 0.02), "72": Droplet(3, 72, 0.025, 0.02), "100": Droplet(3, 100, 0.025, 0.02)}
LARGE["ball"] = Droplet(3, 72, 0.025, 0.02, ball=True)


def timed(solver, problem, phi, setting, reference):
    start = time.perf_counter()
    with np.errstate(all="ignore"):
        found = solver(problem, phi, setting)
        return time.perf_counter() - start, np.sqrt(np.mean((found - reference) ** 2)), setting


def best(solver, ladders, problem, phi, reference):
    record = math.inf, math.nan, None
    for ladder in ladders:
        for setting in ladder:
            run = timed(solver, problem, phi, setting, reference)
            if run[1] <= ERROR or run[0] > record[0] / 1.3:
                record = min(record, run) if run[1] <= ERROR else record
                break
    return record


def peers(_):
    print("| Problem | Solver | Setting | Seconds | Error |\n|---|---|---|--:|--:|")
    for problem, peer in RACES:
        phi = problem.initial(problem.space().points.T)
        reference = with_femkllm(problem, phi, 3e-6)
        rows = [("default", timed(with_femkllm, problem, phi, 1e-4, reference))]
        rows += [
            (solver.__name__[5:], best(solver, ladders, problem, phi, reference)) for solver, ladders in (OURS, peer)
        ]
        for name, (seconds, error, setting) in rows:
            print(f"| {problem} | {name} | {setting} | {seconds:.2f} | {error:.1e} |", flush=True)


def large(names):
    print("| Cells | Nodes | Steps | Iterations | Seconds | Peak memory, GiB |\n|---|--:|--:|--:|--:|--:|")
    for problem in (LARGE[name] for name in names or LARGE):
        space, start = problem.space(), time.perf_counter()
        stats = fk.solve(problem.model(), space, problem.initial, t_end=problem.t_end).stats
        costs = f"{time.perf_counter() - start:.1f} | {peak_bytes() / 2**30:.2f}"
        print(
            f"| {problem} | {len(space.points):,} | {stats['steps']} | {stats['iterations']:,} | {costs} |", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("peers", "large"))
    parser.add_argument("sizes", nargs="*", metavar="SIZE", help=f"for large: any of {', '.join(LARGE)}")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fk.FemkllmWarning)  # Only the error in time is of interest.
    with_femkllm(Droplet(3, 24, 0.05, 1e-3), Droplet(3, 24, 0.05, 1e-3).initial, 1e-2)  # This loads the kernels.
    {"peers": peers, "large": large}[arguments.study](arguments.sizes)


if __name__ == "__main__":
    main()
