"""Experiment B: phase separation and coarsening with the double well."""

import sys

import numpy as np
from common import Experiment, listed, model, noise, options

import femkllm as fk

TIMES = (0.001, 0.005, 0.01, 0.05, 0.1, 0.2, 0.4, 1)


def main(arguments):
    experiment = Experiment("B", arguments)
    space, scheme = experiment.square(0.5), fk.StabilizedEuler(1e-4)
    runs = {
        f"K = {K}": fk.solve(model(K), space, noise(space, arguments.seed), t_end=1, scheme=scheme, save_at=TIMES)
        for K in experiment.each((0.01, 1, 100))
    }

    experiment.fields(runs)
    experiment.laws(runs)
    experiment.curves("energy_zoom", runs, {"energy": ["energy"]}, until=0.004)
    low, high = experiment.extremes(runs)
    histories = [run.history for run in runs.values()]
    early = [np.mean(h["energy"][(h["t"] > 0) & (h["t"] <= 0.004)]) for h in histories]
    experiment.check(
        "at first the energy falls faster for smaller K",
        np.all(np.diff(early) > 0),
        f"mean up to t = 0.004: {listed(early)}",
    )
    # In a step, the dissipation climbs again to a multiple of the lowest that it had been.
    late = [h["dissipation"][h["t"] > 0.01] for h in histories]
    surges = [np.max(rate / np.minimum.accumulate(rate + 1e-3)) for rate in late]
    experiment.check(
        "then it falls in steps", min(surges) > 2, f"the dissipation surges by factors of {listed(surges, '.0f')}"
    )
    final = [h["energy"][-1] for h in histories]
    experiment.check("it ends at about one value", np.ptp(final) < 0.1 * np.mean(final), listed(final))
    experiment.check("φ and ψ overshoot ±1 a little", 1 < max(-low, high) < 1.15, f"from {low:.3f} to {high:.3f}")
    return experiment.report()


if __name__ == "__main__":
    sys.exit(not main(options(__doc__)))
