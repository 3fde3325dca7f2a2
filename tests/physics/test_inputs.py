"""Potentials and mobilities of one's own, and inputs that do not fit together."""

import logging
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from support import assert_same_run

import femkllm as fk
from femkllm.cli.main import run
from femkllm.physics.potentials.custom import FormulaPotential

GRID = fk.FDM((1, 1), (8, 8))
UNIT_WELLS = fk.Polynomial([0, 0, 1, -2, 1], (0, 1))
U = np.linspace(0.013, 0.987, 40)


def test_the_new_potentials_are_their_formulas():
    v = 2 * U - 1
    np.testing.assert_allclose(fk.Quartic().f(3 * v), (9 * v**2 - 1) ** 2 / 4, atol=1e-14)
    np.testing.assert_allclose(fk.FloryHuggins(3).f(U), U * np.log(U) + (1 - U) * np.log(1 - U) + 3 * U * (1 - U))
    np.testing.assert_allclose(
        fk.Logarithmic(0.6, 1.1).f(v), 0.3 * ((1 + v) * np.log(1 + v) + (1 - v) * np.log(1 - v)) - 0.55 * v**2
    )


@pytest.mark.parametrize("theta", [2.5, 8, 12])
def test_the_phases_of_a_logarithm_are_its_binodal(theta):
    binodal = brentq(lambda u: np.log(u / (1 - u)) + theta * (1 - 2 * u), 1e-9, 0.4, xtol=1e-15)
    phases = fk.FloryHuggins(theta).phases
    assert (phases.low, 1 - phases.high) == pytest.approx((binodal, binodal), rel=2e-3)


TERMS = "sin(c) cos(c) tan(c) sinh(c) cosh(c) tanh(c) arcsin(c) arccos(c) arctan(c) arctanh(c) exp(c) log(c) log10(c)"
TERMS += " sqrt(c) abs(c-2) c^1 c^2.5 2^c c^c 1/c -c min(c,2) max(c,0,-1) hypot(c,1,c) arctan2(c,2-c) 3"
TERMS += " clip(c,-1,1) where(c>-1,c^3,1) (c>0)*c c%2 floor(c)"


@given(
    st.lists(st.sampled_from(TERMS.split()), min_size=3, max_size=3)
    .map("({0[0]}) * ({0[1]}) + {0[2]}".format)
    .map(FormulaPotential)
    | st.sampled_from([fk.Quartic(), fk.FloryHuggins(3), fk.FloryHuggins(3, 0.1), fk.Logarithmic(1, 2)])
)
def test_derivatives_are_those_of_the_values(potential):
    above, below = np.array(potential.evaluate(U + 1e-7)), np.array(potential.evaluate(U - 1e-7))
    np.testing.assert_allclose([potential.evaluate(U)[1], potential.curvature(U)], (above - below) / 2e-7, 1e-5, 1e-5)


def test_formulas_in_a_case_are_stored_with_the_run(tmp_path):
    (tmp_path / "case.toml").write_text("""
        mesh = { shape = "rectangle", size = [1, 1], cells = [8, 8] }
        wall = { K = 1, delta = 0.2, mobility = "1+psi", potential = { type = "logarithmic", theta = 1, theta_c = 2 } }
        initial = { formula = "0.2 + 0.6 * x * y" }
        time = { end = 0.002, tol = 1e-6 }
        [model]
        kappa = 0.02
        mobility = "4 * c * (1 - c)"
        potential = { type = "formula", f = "c * log(c) + (1 - c) * log(1 - c) + 3 * c * (1 - c)", domain = [0, 1] }
    """)
    assert run(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path)]) == 0
    assert tomllib.loads((tmp_path / "resolved-case.toml").read_text())["model"]["mobility"] == "4 * c * (1 - c)"
    simulation = fk.Simulation.resume(tmp_path)
    wall = fk.KLLM(K=1, delta=0.2, mobility=lambda u: 1 + u, potential=fk.Logarithmic(1, 2))
    model = fk.Model(kappa=0.02, mobility=lambda u: 4 * u * (1 - u), potential=fk.FloryHuggins(3), wall=wall)
    problem, options = (
        (simulation.space, lambda x: 0.2 + 0.6 * x[0] * x[1]),
        {"t_end": 0.002, "scheme": simulation.scheme},
    )
    np.testing.assert_allclose(simulation.state.phi, fk.solve(model, *problem, **options).phi, atol=1e-6)
    assert_same_run(fk.load(tmp_path), fk.solve(simulation.model, *problem, **options))


def test_data_that_touch_the_ends_are_moved_inside_with_a_log_line(caplog):
    with caplog.at_level(logging.INFO, "femkllm"):
        phi = fk.Simulation(
            fk.Model(epsilon=0.2, potential=fk.Logarithmic(1, 2)), GRID, lambda x: np.sign(x[0] - 0.3)
        ).state.phi
    assert "moved just inside" in caplog.text and 1 - 1e-6 < np.abs(phi).min() <= np.abs(phi).max() < 1


def test_a_domain_may_be_open_on_one_side():
    F = fk.Potential(lambda u: u * np.log(u), lambda u: np.log(u) + 1, d2f=lambda u: 1 / u, domain=(0, np.inf))
    result = fk.solve(fk.Model(kappa=1e-3, potential=F), GRID, lambda x: 16.0 * (x[0] == 0), t_end=20)
    assert result.history["phi_min"].min() > 0 and np.abs(result.phi - 1).max() < 1e-3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.Model(), "epsilon is missing"),
        (lambda: fk.Model(epsilon=1, kappa=1), "takes the place of epsilon"),
        (lambda: fk.Potential(np.sin, np.cos, d2f=np.sin), "d2f is not the derivative of df"),
        (lambda: fk.Potential(np.sin, np.cos, domain=(1, 0)), "domain must go from a lower"),
        (lambda: FormulaPotential("x^2"), "f has the unknown name 'x'"),
        (
            lambda: fk.Simulation(fk.Model(epsilon=1, potential=fk.FloryHuggins(3)), GRID, -0.1),
            "defined only between 0 and 1",
        ),
        (lambda: fk.Simulation(fk.Model(epsilon=1, mobility=lambda u: u), GRID, -0.1), "mobility of the bulk is -0.1"),
        (
            lambda: fk.Simulation(fk.Model(epsilon=1, mobility=lambda u: max(u, 0)), GRID, 0),
            "np.maximum in place of max",
        ),
        (
            lambda: fk.solve(
                fk.Model(epsilon=0.1, mobility=lambda u: 0.5 - u, source=lambda x, t: 1), GRID, 0.4, t_end=1
            ),
            "must be finite and 0 or greater",
        ),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(fk.InputError, match=message):
        make()


@pytest.mark.parametrize("size", [1e-6, 1, 1e4])
def test_a_wall_left_with_other_wells_gets_a_warning(size):
    F = fk.Polynomial([0, 0, size**-2, -2 * size**-3, size**-4], (0, size))
    with pytest.warns(fk.FemkllmWarning, match="default potential, with wells at −1 and 1"):
        fk.Simulation(fk.Model(epsilon=0.2, potential=F, wall=fk.KLLM(K=1, delta=0.2)), GRID, size / 2)
    meant = fk.KLLM(K=1, delta=0.2, potential=fk.DoubleWell())
    assert fk.Simulation(fk.Model(epsilon=0.2, potential=F, wall=meant), GRID, size / 2).t == 0


@pytest.mark.parametrize(("potential", "low", "high"), [(fk.DoubleWell(), 0, 255), (UNIT_WELLS, -1, 1)])
def test_data_far_outside_the_wells_get_a_warning(potential, low, high):
    with pytest.warns(fk.FemkllmWarning, match="far outside the potential's wells"):
        fk.Simulation(fk.Model(epsilon=0.2, potential=potential), GRID, lambda x: np.where(x[0] < 0.3, high, low))
