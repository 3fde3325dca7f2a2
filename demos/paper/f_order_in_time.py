"""Experiment F: the order in the time step."""

import sys

import numpy as np
from common import Experiment, model, options
from matplotlib.figure import Figure

import femkllm as fk
from femkllm.diagnostics import fitted_order, l2_norm

# The paper lists no steps. Above 1e-3 the error is not monotone, and near the reference the order is inflated.
STEPS = (8e-4, 4e-4, 2e-4, 1e-4, 5e-5)
REFERENCE_STEP = 1e-5


def ring(x):
    return 0.5 - 0.5 * np.tanh((0.5 - np.hypot(x[0] - 0.5, x[1] - 0.5)) / 0.02)


def main(arguments):
    experiment = Experiment("F", arguments)
    space, t_end = experiment.square(1), 0.04 if experiment.quick else 0.1
    cases = [(K, dt) for K in (1, 100) for dt in (REFERENCE_STEP, *STEPS)]
    phi = {
        (K, dt): fk.solve(model(K), space, ring, t_end=t_end, scheme=fk.StabilizedEuler(dt)).phi
        for K, dt in experiment.each(cases)
    }

    figure, rows = Figure(figsize=(8.4, 3.6), layout="constrained"), []
    for axes, K in zip(figure.subplots(1, 2), (1, 100), strict=True):
        for name, wall in (("phi", False), ("psi", True)):
            errors = [l2_norm(space, phi[K, dt] - phi[K, REFERENCE_STEP], wall=wall) for dt in STEPS]
            order = fitted_order(STEPS, errors)
            rows += [(K, name, dt, error) for dt, error in zip(STEPS, errors, strict=True)]
            axes.loglog(STEPS, errors, "o-", label=f"{name}: order {order:.2f}")
            experiment.check(
                f"{name} is at least of first order for K = {K}", order > 0.85, f"fitted order {order:.2f}"
            )
        axes.loglog(STEPS, np.multiply(STEPS, errors[-1] / STEPS[-1] / 2), "k:", label="first order")
        axes.set(xlabel="τ", title=f"L² error at t = {t_end:g}, K = {K}")
        axes.set_xticks(STEPS, [f"{dt:g}" for dt in STEPS])
        axes.set_xticks([], minor=True)
        axes.legend(frameon=False)
    experiment.table("errors", ["K", "field", "dt", "error"], rows)
    figure.savefig(experiment.path("errors.png"), dpi=110)
    return experiment.report()


if __name__ == "__main__":
    sys.exit(not main(options(__doc__)))
