"""Experiment C: a square droplet on the wall, from the GMS model to the Liu-Wu model."""

import math
import sys

import numpy as np
from common import Experiment, droplet, length_on_wall, listed, model, options

import femkllm as fk


def main(arguments):
    experiment = Experiment("C", arguments)
    space, scheme = experiment.square(1), fk.StabilizedEuler(1e-4 if experiment.quick else 2e-5)
    runs = {
        f"K = {K}": fk.solve(model(K), space, droplet, t_end=0.1, scheme=scheme, save_at=(1e-4, 0.01, 0.04, 0.1))
        for K in experiment.each((0, 0.1, 1, 10, math.inf))
    }

    experiment.fields(runs)
    experiment.laws(runs)
    lengths = np.array([[length_on_wall(state, 0, 2) for state in run.snapshots] for run in runs.values()])
    times = [f"t = {state.t:g}" for state in runs["K = 0"].snapshots]
    experiment.table(
        "contact_length", ["case", *times], [[case, *row] for case, row in zip(runs, lengths, strict=True)]
    )
    at_corner = max(run.at([0.25, 0.5]) for run in runs.values())
    experiment.check("the droplet rounds off", at_corner < -0.9, f"φ at its old corner is at most {at_corner:.3f}")
    experiment.check("for K = inf the contact length is fixed", np.ptp(lengths[-1]) < 0.005, listed(lengths[-1]))
    experiment.check(
        "it grows more as K falls", np.all(np.diff(lengths[:, -1]) < 0), f"at the end {listed(lengths[:, -1])}"
    )
    return experiment.report()


if __name__ == "__main__":
    sys.exit(not main(options(__doc__)))
