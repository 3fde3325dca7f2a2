"""Time femkllm and its peers side by side on the same meshes and scheme, and check that they agree.

Needs `pip install ".[benchmark]"`. The solvers take turns, a batch of steps each, so that a machine whose
speed drifts treats them alike; the table has the median batch.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
from solvers import SOLVERS

import femkllm as fk
from femkllm._support.machine import thread_count

# The mesh, the steps in a batch, and the peers that would take many minutes on it.
CASES = {
    "square": (lambda: fk.Mesh.rectangle((1, 1), (100, 100)), 200, ()),
    "disk": (lambda: fk.Mesh.disk(0.5, h=0.003), 20, ()),
    "ball": (lambda: fk.Mesh.ball(0.5, h=0.0242), 10, ("superlu", "qdldl", "spsolve")),
}
BATCHES = 9
AGREEMENT = 1e-8


class Worker:
    def __init__(self, name, problem):
        self._result = Path(f"{problem}.{name}.npy")
        command = [sys.executable, Path(__file__).with_name("solvers.py"), name, problem]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.set_up = self._listen()["seconds"]
        self.steps = []

    def _listen(self):
        line = self.process.stdout.readline()
        if not line:
            sys.exit('A solver failed. The peers need: pip install ".[benchmark]"')
        self.report = json.loads(line)
        return self.report

    def advance(self, steps):
        time.sleep(0.1)  # The last solver's threads may still be spinning.
        print(steps, file=self.process.stdin, flush=True)
        self.steps.append(self._listen()["seconds"] / steps)

    def phi(self):
        return np.load(self._result)


@numba.njit(nogil=True, fastmath=True)
def total(values):
    result = 0.0
    for k in range(len(values)):
        result += values[k]
    return result


def bandwidth():
    """Return the bytes a second that all threads together read from main memory."""
    arrays = [np.ones(2**25) for _ in range(thread_count())]
    seconds = []
    with ThreadPoolExecutor(len(arrays)) as pool:
        for _ in range(15):
            start = time.perf_counter()
            list(pool.map(total, arrays))
            seconds.append(time.perf_counter() - start)
    return sum(array.nbytes for array in arrays) / np.median(seconds)


def run_case(case, peers, folder):
    make_mesh, steps, too_slow = CASES[case]
    mesh, problem = make_mesh(), str(Path(folder, f"{case}.npz"))
    centred = mesh.points - mesh.points.mean(axis=0)
    np.savez(
        problem, points=mesh.points, cells=mesh.cells, phi=np.tanh((0.4 - np.linalg.norm(centred - 0.2, axis=1)) / 0.03)
    )
    names = ["femkllm", *(peers or [name for name in SOLVERS if name not in ("femkllm", *too_slow)])]
    workers = {name: Worker(name, problem) for name in names}
    ours = workers["femkllm"]
    after_one_step = ours.phi()
    for _ in range(BATCHES):
        for name, worker in workers.items():
            if name != "spsolve":
                worker.advance(steps)
    gaps = {name: np.abs(worker.phi() - ours.phi()).max() for name, worker in workers.items()}
    if "spsolve" in workers:  # It factors at every step, so two steps say enough.
        gaps["spsolve"] = np.abs(workers["spsolve"].phi() - after_one_step).max()
        workers["spsolve"].advance(1)

    print(f"\n{case}: {len(mesh.points):,} nodes, {1 + BATCHES * steps} steps\n")
    print("| solver | set-up and first step, s | a step, ms | × femkllm | peak memory, MiB | largest gap in φ |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, worker in workers.items():
        step, memory = np.median(worker.steps), worker.report["memory"] / 2**20
        ratio = step / np.median(ours.steps)
        print(f"| {name} | {worker.set_up:.2f} | {1e3 * step:.3g} | {ratio:.1f} | {memory:.0f} | {gaps[name]:.0e} |")
        worker.process.communicate()
    factor, speed = ours.report["factor"], bandwidth()
    limit = 2e3 * factor / speed
    print(f"\nReading the factor of {factor / 1e6:.0f} MB twice at {speed / 1e9:.0f} GB/s takes {limit:.3g} ms.")
    return max(gaps.values()) < AGREEMENT


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; all unless given")
    parser.add_argument("--peers", nargs="+", choices=list(SOLVERS)[1:], help="all that finish in minutes unless given")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()}")
    with tempfile.TemporaryDirectory() as folder:
        agreed = [run_case(case, arguments.peers, folder) for case in arguments.cases or CASES]
    sys.exit(0 if all(agreed) else f"The solvers differ by more than {AGREEMENT:g}.")


if __name__ == "__main__":
    main()
