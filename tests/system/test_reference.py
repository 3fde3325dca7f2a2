"""The droplet of Bao and Zhang's experiments C and E, against an independent implementation."""

import math

import numpy as np
import pytest
from support import droplet, paper_model

import femkllm as fk
from femkllm.diagnostics import l2_in_time, l2_norm

# energy, mass_bulk, mass_surface and phi_max after 500 steps. The backends differ in the tenth decimal.
AFTER_500_STEPS = {
    0: (3.0758167488, -0.542162342, -2.922737658, 1.0147368398),
    1: (3.1155106579, -0.509432738, -2.955467262, 1.0151280713),
    math.inf: (3.1505327708, -0.4849, -2.98, 1.0152891365),
}
SPACES = {"fdm": fk.FDM((1, 1), (100, 100)), "fem": fk.FEM(fk.Mesh.rectangle((1, 1), (100, 100)))}


@pytest.mark.parametrize("K", AFTER_500_STEPS)
@pytest.mark.parametrize("backend", SPACES)
def test_after_500_steps(backend, K):
    result = fk.solve(paper_model(K), SPACES[backend], droplet, t_end=0.01, scheme=fk.StabilizedEuler(2e-5))
    found = [result.history[name][-1] for name in ("energy", "mass_bulk", "mass_surface", "phi_max")]
    np.testing.assert_allclose(found, AFTER_500_STEPS[K], rtol=0, atol=1e-8)
    assert (result.stats["steps"], result.stats["factorizations"]) == (500, 1)


@pytest.mark.parametrize(
    ("K", "limit", "expected"), [(1e-4, 0, (2.9272e-5, 1.6375e-5)), (10, math.inf, (0.089889, 0.055842))]
)
def test_distance_to_the_limits(K, limit, expected):
    space, times = SPACES["fdm"], np.linspace(0, 0.2, 201)
    options = {"t_end": 0.2, "scheme": fk.StabilizedEuler(2e-4), "save_at": times}
    runs = [fk.solve(paper_model(rate), space, droplet, **options).snapshots for rate in (K, limit)]
    gaps = [a.phi - b.phi for a, b in zip(*runs, strict=True)]
    found = [l2_in_time(times, [l2_norm(space, gap, wall=wall) for gap in gaps]) for wall in (False, True)]
    np.testing.assert_allclose(found, expected, rtol=5e-5)
