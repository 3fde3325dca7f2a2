import math

import numpy as np
import pytest

import femkllm as fk
from femkllm.diagnostics import convergence_orders, fitted_order, h1_norm, l2_in_time, l2_norm


def test_norms_of_a_linear_function_are_exact_with_consistent_masses():
    space = fk.FEM(fk.Mesh.rectangle((2, 1), (4, 3)), mass="consistent")
    x = space.points[:, 0]
    assert l2_norm(space, x) ** 2 == pytest.approx(8 / 3)
    assert h1_norm(space, x) ** 2 == pytest.approx(8 / 3 + 2)
    assert l2_norm(space, x, wall=True) ** 2 == pytest.approx(2 * 8 / 3 + 4)
    assert h1_norm(space, x, wall=["right", "top"]) ** 2 == pytest.approx(4 + 8 / 3 + 2)
    assert h1_norm(space, x[space.points[:, 1] == 1], wall="top") ** 2 == pytest.approx(8 / 3 + 2)


def test_the_initial_energies_and_masses():
    model = fk.Model(epsilon=0.5, wall=fk.KLLM(K=1, delta=0.25, kappa=3, beta=2))
    row = {
        name: column[0]
        for name, column in fk.Simulation(model, fk.FDM((1, 1), (400, 2)), lambda x: x[0]).history.items()
    }
    well = 2 / 15  # the integral of (x² − 1)²/4 over [0, 1]
    assert row["energy_bulk"] == pytest.approx(0.5 / 2 + well / 0.5)
    assert row["energy_surface"] == pytest.approx(2 * 0.75 / 2 + (2 * well + 0.25) / 0.25)
    assert (row["mass_bulk"], row["mass_surface"], row["mass"]) == pytest.approx((0.5, 2, 3))
    assert (row["phi_min"], row["phi_max"], row["psi_min"], row["psi_max"], row["t"], row["dt"]) == (0, 1, 0, 1, 0, 0)


def test_orders_and_the_norm_in_time():
    h = np.array([0.4, 0.2, 0.05])
    np.testing.assert_allclose(convergence_orders(h, 3 * h**1.5), [1.5, 1.5])
    assert fitted_order(h, 1 / h) == pytest.approx(-1)
    t = np.linspace(0, math.pi, 9)
    assert l2_in_time(t, np.sin(t)) == pytest.approx(math.sqrt(math.pi / 2))


@pytest.mark.parametrize(
    "call",
    [
        lambda: fitted_order([1, 2], [0, 1]),
        lambda: fitted_order([1], [1]),
        lambda: l2_in_time([1, 0], [1, 1]),
        lambda: l2_norm(fk.FDM((1, 1), (2, 2)), np.ones(5)),
    ],
)
def test_bad_input_is_refused(call):
    with pytest.raises(fk.InputError):
        call()
