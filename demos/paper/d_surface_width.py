"""Experiment D: the surface diffusion κ sets the width of the interface on the wall."""

import sys

from common import Experiment, droplet, length_on_wall, listed, model, options

import femkllm as fk


def main(arguments):
    experiment = Experiment("D", arguments)
    # The paper's 100 cells are too few for the wall with κ = 0.25, whose contact lines would drag.
    space, scheme = experiment.square(1, cells=120), fk.StabilizedEuler(1e-4 if experiment.quick else 2e-5)
    runs = {
        f"K = {K}, κ = {kappa}": fk.solve(
            model(K, kappa=kappa), space, droplet, t_end=0.04, scheme=scheme, save_at=(1e-4, 0.01, 0.02, 0.04)
        )
        for K, kappa in experiment.each([(K, kappa) for K in (0.1, 1) for kappa in (0.25, 2.5)])
    }

    experiment.fields(runs)
    experiment.laws(runs)
    widths = [length_on_wall(run, -0.9, 0.9) / 2 for run in runs.values()]
    experiment.table("width", ["case", "width"], zip(runs, widths, strict=True))
    wider = widths[1] > 1.5 * widths[0] and widths[3] > 1.5 * widths[2]
    experiment.check("the interface on the wall widens with κ", wider, f"widths {listed(widths, '.3f')}")
    return experiment.report()


if __name__ == "__main__":
    sys.exit(not main(options(__doc__)))
