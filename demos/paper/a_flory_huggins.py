"""Experiment A: phase separation with the regularised Flory-Huggins potential."""

import sys
import warnings

import numpy as np
from common import Experiment, listed, noise, options

import femkllm as fk


def main(arguments):
    experiment = Experiment("A", arguments)
    space, potential = experiment.square(0.5), fk.FloryHuggins(theta=2.5, zeta=0.005)
    runs = {}
    for K in experiment.each((0.1, 1, 10)):
        model = fk.Model(epsilon=0.05, potential=potential, wall=fk.KLLM(K=K, delta=0.05, potential=potential))
        with warnings.catch_warnings():  # The paper's s = 500 is below its own bound, of about 1960.
            warnings.filterwarnings("ignore", "s[12] = 500 is below")
            scheme = fk.StabilizedEuler(1e-4, s1=500, s2=500)
            runs[f"K = {K}"] = fk.solve(
                model, space, noise(space, arguments.seed), t_end=0.1, scheme=scheme, save_at=(0.005, 0.01, 0.02, 0.05)
            )

    experiment.fields(runs, limits=(0.1, 0.9))
    experiment.laws(runs)
    low, high = experiment.extremes(runs)
    spreads = [np.ptp(run.phi) for run in runs.values()]
    exchanged = [np.ptp(run.history["mass_bulk"]) for run in runs.values()]
    experiment.check("the phases separate", min(spreads) > 0.5, f"final range of φ {listed(spreads)}")
    experiment.check("bulk and surface exchange mass", min(exchanged) > 1e-5, f"by {listed(exchanged, '.1e')}")
    experiment.check("φ and ψ stay in (0, 1)", low > 0 and high < 1, f"from {low:.3f} to {high:.3f}")
    return experiment.report()


if __name__ == "__main__":
    sys.exit(not main(options(__doc__)))
