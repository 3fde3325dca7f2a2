"""How femkllm scales: with the mesh, with two runs at once, over K and dt, at start-up, and under MPI."""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import numpy as np

import femkllm as fk


def start(*arguments, launcher=(), **environment):
    command = [*launcher, sys.executable, Path(__file__).with_name("one_run.py"), *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | environment)


def report(process):
    output = process.communicate()[0]
    if process.returncode:
        sys.exit("A run failed.")
    return json.loads(output)


def table(first_column, rows):
    print(f"| {first_column} | nodes | solver | set-up, s | a step, ms | iterations | peak memory, GiB |")
    print("|---|--:|---|--:|--:|--:|--:|")
    for name, process in rows:
        run = report(process)
        times = f"{run['set_up']:.1f} | {1e3 * run['step']:.4g} | {run['iterations']:.0f}"
        print(
            f"| {name} | {run['nodes']:,} | {run['solver']} | {times} | {run['memory']:.2f} |",
            flush=True,
        )


def growth():
    runs = {
        "316²": (2, 316, 200),
        "1000²": (2, 1000, 30),
        "46³, direct": (3, 46, 20, "--solver=direct"),
        "46³, iterative": (3, 46, 6, "--solver=iterative"),
        "100³": (3, 100, 4),
    }
    table("cells", ((name, start(*arguments)) for name, arguments in runs.items()))


def sharing():
    print("| cells | a step alone, ms | with two at once, ms | ratio |\n|---|--:|--:|--:|")
    for cells, steps in ((100, 8000), (316, 600)):
        alone = report(start(2, cells, steps))["mean_step"]
        together = max(report(process)["mean_step"] for process in [start(2, cells, steps) for _ in range(2)])
        print(f"| {cells}² | {1e3 * alone:.3g} | {1e3 * together:.3g} | {together / alone:.2f} |", flush=True)


def iterations():
    space = fk.FEM(fk.Mesh.ball(0.5, h=0.0242))
    rough = np.random.default_rng(0).uniform(-1, 1, len(space.points))
    rates = (0, 1e-12, 1e-4, 0.01, 1, 1e4, math.inf)
    print("| dt | " + " | ".join(f"K = {K:g}" for K in rates) + " |\n|---" + "|--:" * len(rates) + "|")
    for dt in (1e-7, 1e-5, 1e-3):
        models = [fk.Model(epsilon=0.02, wall=fk.KLLM(K=K, delta=0.02)) for K in rates]
        runs = [
            fk.solve(m, space, rough, t_end=2 * dt, scheme=fk.StabilizedEuler(dt), solver="iterative") for m in models
        ]
        print(f"| {dt:g} | " + " | ".join(f"{run.stats['iterations'] / 2:.0f}" for run in runs) + " |", flush=True)


def start_up():
    seconds = timeit.repeat(lambda: subprocess.run([sys.executable, "-c", "import femkllm"], check=True), number=1)
    print(f"Python and `import femkllm`: {np.median(seconds):.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        for name in ("an empty", "a full"):
            seconds = report(start(2, 100, 2, NUMBA_CACHE_DIR=cache))["set_up"]
            print(f"The first step on 100² cells, with {name} cache: {seconds:.2f} s")


def mpi():
    table(
        "ranks", ((ranks, start(3, 62, 8, launcher=("mpiexec", "-n", str(ranks)), FEMKLLM_MPI="1")) for ranks in (1, 2))
    )


def main():
    studies = {study.__name__: study for study in (growth, sharing, iterations, start_up, mpi)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    for name in parser.parse_args().studies:
        print(f"\n{name}\n")
        studies[name]()


if __name__ == "__main__":
    main()
