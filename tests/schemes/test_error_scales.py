"""Each unknown is as accurate as the tolerance says, whatever the sizes of the others."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import femkllm as fk


def test_a_walls_range_does_not_loosen_the_steps_of_the_bulk():
    space = fk.FEM(fk.Mesh.rectangle((1, 0.5), (24, 12)))

    def drop(x):
        return np.tanh((1 - np.hypot((x[0] - 0.5) / 0.35, x[1] / 0.2)) / 0.3)

    def well(middle):
        return fk.Potential(lambda c: ((c - middle) ** 2 - 1) ** 2 / 4, lambda c: (c - middle) ** 3 - (c - middle))

    def run(zero):
        wall = fk.BulkSurface(K=0.1, L=0, alpha=2, delta=0.08, potential=well(zero / 2), on="bottom")
        model = fk.Model(epsilon=0.08, potential=well(zero), wall=wall)
        data = {"initial": lambda x: zero + drop(x), "initial_wall": lambda x: zero / 2 + drop(x)}
        return fk.solve(model, space, **data, t_end=0.004)

    plain, shifted = run(0), run(100)
    assert shifted.stats["steps"] == pytest.approx(plain.stats["steps"], rel=0.1)
    assert np.abs(shifted.phi - 100 - plain.phi).max() < 1e-4


@pytest.mark.parametrize(("K", "tol"), [(np.inf, 1e-4), (np.inf, 1e-7), (1540, 1e-6)])
def test_mu_is_right_at_a_wall_that_pins_a_logarithm(K, tol):
    F = fk.FloryHuggins(3)
    wall = fk.KLLM(K=K, delta=0.1, potential=F)
    model = fk.Model(epsilon=0.066, potential=F, wall=wall, field=lambda x: -0.06 * np.cos(2 * np.pi * x[0]))
    line = fk.solve(model, fk.FEM(fk.Mesh.interval(1, 64)), 0.11, t_end=1e-3, scheme=fk.ImplicitBDF(tol))
    strip = fk.FEM(fk.Mesh.rectangle((1, 0.03), (64, 2)), periodic=("y",))
    right = fk.solve(model, strip, 0.11, t_end=1e-3, scheme=fk.ImplicitBDF(1e-7))
    assert np.abs(line.mu - right.mu[:65]).max() < 0.01 * np.ptp(right.mu)


def test_a_nearly_empty_node_fills_at_the_right_time():
    """Its mobility grows with its content, so a tiny absolute error would become a large one."""
    n, epsilon, F, times = 16, 0.05, fk.Logarithmic(0.5, 1), np.geomspace(1e-5, 0.1, 40)
    weights, start = np.r_[0.5, np.ones(n - 1), 0.5] / n, np.where(np.arange(n + 1) < 7, 1 - 1e-7, 1e-7 - 1)

    def laplacian(u, coefficient=1):
        return np.diff(coefficient * n * np.diff(u), prepend=0, append=0) / weights

    def rate(t, y):
        """Of y = artanh u, in which SciPy controls the relative error of what a node holds."""
        u, m = np.tanh(y), np.cosh(y) ** -2
        return laplacian((0.5 * y - u) / epsilon - epsilon * laplacian(u), (m[1:] + m[:-1]) / 2) / m

    with np.errstate(all="ignore"):
        right = np.tanh(solve_ivp(rate, (0, 0.1), np.arctanh(start), "Radau", times, rtol=1e-7, atol=1e-7).y.T)
    model = fk.Model(epsilon=epsilon, potential=F, mobility=lambda u: 1 - u**2)
    result = fk.solve(model, fk.FEM(fk.Mesh.interval(1, n)), start, t_end=0.1, save_at=times)
    assert np.abs([state.phi for state in result.snapshots] - right).max() < 1e-3


@pytest.mark.parametrize("start", [-0.787, -0.81, 0.93])
def test_an_iteration_ends_at_the_last_digit_of_a_field_that_is_nearly_uniform(start):
    """After the first step the range is 1e-10, so the allowed error is a few rounding errors."""
    held = fk.KLLM(source=lambda x, t: 5.35, mobility=0, beta=3.76, K=6e6, on="bottom", delta=1.29, kappa=0.096)
    walls = [fk.AllenCahn(rate=np.inf, on=["left", "right"], delta=1.62, kappa=0.084), held]
    model = fk.Model(epsilon=0.282, source=lambda x, t: 6.57, mobility=3.43, wall=walls)
    result = fk.solve(model, fk.FDM((2.256, 1.128), (16, 8)), start, t_end=1e-9, scheme=fk.ImplicitBDF(1e-6))
    assert result.stats["linear_solves"] < 6 * result.stats["steps"] < 600


@pytest.mark.parametrize("K", [2e-6, 1e-7])
def test_mu_is_right_under_a_wall_that_is_tied_stiffly(K):
    def mu(K):
        wall = fk.BulkSurface(K=K, L=np.inf, delta=0.8, mu_source=lambda x, t: -0.07 * np.cos(np.pi * x[0] / 2))
        space = fk.FDM((4, 2), (16, 8), periodic=("x",))
        return fk.solve(fk.Model(epsilon=0.5, wall=wall), space, -0.764, t_end=0.07).mu

    assert np.abs(mu(K) - mu(0)).max() < 1e-3


@pytest.mark.parametrize("strength", [1e-9, 1e-3])
def test_a_uniform_field_is_followed_to_the_digits_of_the_change_that_is_coming(strength):
    """With F = φ², a field V = a cos x gives φ the wave −a (1 − exp(−k (k + 2) t))/(k + 2), where k is about 1."""
    F, h = fk.Polynomial([0, 0, 1], (-1, 1)), np.pi / 8
    model, k = fk.Model(kappa=1, potential=F, field=lambda x: strength * np.cos(x[0])), (2 * np.sin(h / 2) / h) ** 2
    result = fk.solve(model, fk.FEM(fk.Mesh.interval(np.pi, 8)), 0, t_end=0.5, scheme=fk.ImplicitBDF(1e-6))
    assert result.phi[0] == pytest.approx(strength * np.expm1(-k * (k + 2) / 2) / (k + 2), rel=2e-5, abs=0)


def test_so_its_steps_need_not_begin_at_the_last_digit():
    model = fk.Model(epsilon=1, field=lambda x: 0.3 * np.cos(x[0]))
    result = fk.solve(model, fk.FEM(fk.Mesh.interval(np.pi, 8)), 0.8, t_end=0.5)
    assert abs(result.history["phi_max"][1] - 0.8) > 1e-7  # Its range at the start would allow 2.4e-8.


def test_a_source_that_dies_at_once_promises_no_range():
    """Were it taken to last for a cell's time, the steps would be measured against 30,000 times the true change."""
    model = fk.Model(epsilon=1, source=lambda x, t: 100 * np.exp(-1e7 * t) + 0 * x[0])
    result = fk.solve(model, fk.FEM(fk.Mesh.interval(np.pi, 8)), 0.8, t_end=0.5)
    assert result.phi.mean() - 0.8 == pytest.approx(1e-5, rel=2e-3)
