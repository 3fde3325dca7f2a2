"""Experiment E: the solution tends to that of GMS as K -> 0, and to that of Liu-Wu as K -> inf."""

import math
import sys

import numpy as np
from common import Experiment, droplet, model, options
from matplotlib.figure import Figure

import femkllm as fk
from femkllm.diagnostics import convergence_orders, l2_in_time, l2_norm

# The paper's tables: K, the distance of φ and its order, and the distance of ψ and its order.
PUBLISHED = {
    0: [
        (1e-4, 4.1965e-6, math.nan, 3.5417e-7, math.nan),
        (2e-4, 8.3917e-6, 0.9998, 7.0798e-7, 0.9993),
        (5e-4, 2.0963e-5, 0.9992, 1.7681e-6, 0.9989),
        (1e-3, 4.1876e-5, 0.9983, 3.5303e-6, 0.9976),
        (0.01, 4.1058e-4, 0.9914, 3.4392e-5, 0.9886),
        (0.1, 0.0036, 0.9429, 2.9145e-4, 0.9281),
        (1, 0.0333, 0.9661, 0.0023, 0.8972),
    ],
    math.inf: [
        (1e4, 1.0445e-5, math.nan, 5.1383e-7, math.nan),
        (5000, 2.0886e-5, -0.9997, 1.0276e-6, -0.9999),
        (2500, 4.1755e-5, -0.9994, 2.0549e-6, -0.9998),
        (2000, 5.2182e-5, -0.9990, 2.5684e-6, -0.9996),
        (1000, 1.0425e-4, -0.9984, 5.1343e-6, -0.9993),
        (100, 0.0010, -0.9819, 5.0937e-5, -0.9966),
        (10, 0.0086, -0.9345, 5.0450e-4, -0.9958),
    ],
}
HEADER = ["K", "phi", "phi_order", "psi", "psi_order"]


def main(arguments):
    experiment = Experiment("E", arguments)
    space, times = experiment.square(1), np.linspace(0, 0.05, 51) if experiment.quick else np.linspace(0, 0.2, 201)

    def fields(K):
        run = fk.solve(model(K), space, droplet, t_end=times[-1], scheme=fk.StabilizedEuler(2e-4), save_at=times)
        return np.array([state.phi for state in run.snapshots])

    figure = Figure(figsize=(8.4, 3.6), layout="constrained")
    for axes, (limit, rows) in zip(figure.subplots(1, 2), PUBLISHED.items(), strict=True):
        published, reference = np.array(rows), fields(limit)
        rates, distances = published[:, 0], []
        for K in experiment.each(rates):
            gaps = fields(K) - reference
            distances.append(
                [l2_in_time(times, [l2_norm(space, gap, wall=wall) for gap in gaps]) for wall in (False, True)]
            )
        phi, psi = np.transpose(distances)
        ours = np.column_stack(
            [rates, phi, [math.nan, *convergence_orders(rates, phi)], psi, [math.nan, *convergence_orders(rates, psi)]]
        )
        experiment.table(
            f"to_{limit}", HEADER + [f"published_{name}" for name in HEADER[1:]], np.hstack([ours, published[:, 1:]])
        )

        for column, name in ((1, "φ"), (3, "ψ")):
            axes.loglog(rates, ours[:, column], f"C{column // 2}o-", label=f"{name}, femkllm")
            axes.loglog(rates, published[:, column], f"C{column // 2}x--", label=f"{name}, published")
        axes.set(xlabel="K", title=f"L²(0, T; L²) distance to K = {limit}")
        axes.legend(frameon=False)

        near = np.flatnonzero((rates <= 1e-3) | (rates >= 1000))[1:]
        orders, theirs = ours[near][:, [2, 4]], published[near][:, [2, 4]]
        finding = f"the distance to K = {limit} is of first order in {'1/K' if limit else 'K'}"
        experiment.check(
            finding, np.abs(np.abs(orders) - 1).max() < 0.01, f"from {orders.min():.4f} to {orders.max():.4f}"
        )
        if not experiment.quick:
            gap, (for_phi, for_psi) = np.abs(orders - theirs).max(), (ours / published)[0, [1, 3]]
            evidence = (
                f"to {gap:.4f}; but the distances are {for_phi:.3g} (φ) and {for_psi:.3g} (ψ) times the published ones"
            )
            experiment.check(f"the orders toward K = {limit} are the published ones", gap <= 0.002, evidence)
    figure.savefig(experiment.path("distances.png"), dpi=110)
    return experiment.report()


if __name__ == "__main__":
    sys.exit(not main(options(__doc__)))
