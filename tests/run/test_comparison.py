import math

import numpy as np
import pytest

import femkllm as fk


def start(x):
    return 0.6 * np.cos(np.pi * x[0]) * np.cos(np.pi * x[1] / 0.8) + 0.1


@pytest.mark.parametrize(
    "wall",
    [
        *(fk.KLLM(K=K, delta=0.3) for K in (0, 1, math.inf)),
        [fk.KLLM(K=1, delta=0.3, on=["left", "top"]), fk.AllenCahn(rate=2, delta=0.3, on="bottom")],
    ],
)
def test_finite_differences_and_consistent_elements_approach_each_other(wall):
    model, grid = fk.Model(epsilon=0.2, wall=wall), fk.FDM((1, 0.8), (16, 16))
    found = fk.compare(model, grid, start, t_end=0.01, scheme=fk.BDF2(5e-4), refinements=2)
    assert found.orders == pytest.approx({"phi": 2, "psi": 2}, abs=0.15)


def test_lumped_elements_differ_at_the_corners_only():
    model, grid = fk.Model(epsilon=0.2, wall=fk.KLLM(K=1, delta=0.3)), fk.FDM((1, 0.8), (16, 16))
    lumped, consistent = (
        fk.compare(model, grid, start, t_end=0.01, scheme=fk.BDF2(5e-4), mass=m) for m in (None, "consistent")
    )
    assert 0 < lumped.differences["phi"].max() < consistent.differences["phi"].max() / 3
    assert lumped.differences["phi"][0] == 0 and lumped.t[-1] == 0.01 and not lumped.orders


def test_values_at_nodes_cannot_be_refined():
    with pytest.raises(fk.InputError, match="one grid only"):
        fk.compare(fk.Model(epsilon=1), fk.FDM((1, 1), (2, 2)), np.zeros(9), t_end=1, refinements=1)


def test_the_backends_approach_each_other_on_a_box(tmp_path):
    model, grid = fk.Model(epsilon=0.5, wall=fk.KLLM(K=1, delta=0.4)), fk.FDM((1, 1, 1), (3, 3, 3))
    options = {"t_end": 0.01, "scheme": fk.BDF2(2e-3), "refinements": 2, "mass": "lumped"}
    found = fk.compare(model, grid, lambda x: 0.5 * np.cos(2 * x[0] + x[1] * x[2]), **options)
    assert np.all(found.final_distances["phi"][1:] < found.final_distances["phi"][:-1] / 3)
    assert len(found.plot(tmp_path / "box.png").axes) > 3
