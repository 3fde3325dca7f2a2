"""A wall is declared once, and all else follows."""

import tomllib
from dataclasses import dataclass

import numpy as np
import pytest
from support import assert_same_run

import femkllm as fk
from femkllm._support import checks
from femkllm._support.parameters import DECLARED
from femkllm.cli.main import run
from femkllm.physics.walls.base import Density, Wall, relaxation

CASE = """
mesh = { shape = "rectangle", size = [1, 1], cells = [8, 8] }
model = { epsilon = 0.15 }
wall = { type = "spring", Stiffness = 3, on = "left" }
initial = { formula = "x - y" }
time = { end = 0.01, scheme = "bdf2", dt = 1e-3 }
"""


@pytest.fixture
def Spring():
    @dataclass(frozen=True, kw_only=True)
    class Spring(Wall, key="spring"):
        """The energy stiffness/2 ψ², with ψ_t = −rate μ_Γ."""

        stiffness: float
        rate: float = 2.0

        def __post_init__(self):
            super().__post_init__()
            self._check(checks.positive, "stiffness", "rate")

        def density(self, bulk):
            return Density(0.0, self.stiffness, fk.Polynomial([0, 0, 0.5], (-1, 1)))

        def dynamics(self, bulk):
            return relaxation(self.rate)

    yield Spring
    del DECLARED["Spring"]


def solved(wall):
    space = fk.FEM(fk.Mesh.rectangle((1, 1), (8, 8)))
    return fk.solve(fk.Model(epsilon=0.15, wall=wall), space, lambda x: x[0] - x[1], t_end=0.02, scheme=fk.BDF2(1e-3))


def test_it_works_in_python(Spring):
    same = fk.AllenCahn(rate=2, delta=1, kappa=0, potential=fk.Polynomial([0, 0, 1.5], (-1, 1)), on="left")
    np.testing.assert_allclose(solved(Spring(stiffness=3, on="left")).phi, solved(same).phi, atol=1e-13)


def test_it_works_in_a_case_and_through_a_resume(Spring, tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    assert run(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path)]) == 0
    resolved = tomllib.loads((tmp_path / "resolved-case.toml").read_text())
    assert resolved["wall"] == {"type": "spring", "stiffness": 3, "rate": 2, "on": ["left"]}
    assert_same_run(fk.Simulation.resume(tmp_path).run(0.02), solved(Spring(stiffness=3, on="left")))


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ("rate = 1", "wall.stiffness is missing: spring needs stiffness"),
        ("stifness = 1", "wall.stifness is not a known key. Did you mean 'stiffness'?"),
        ("stiffness = true", "wall.stiffness = True must be a number"),
        ("stiffness = -1", "wall.stiffness must be greater than 0"),
        ("stiffness = 1, K = 1", "wall.K does not apply to spring, which takes stiffness, rate, on"),
    ],
)
def test_its_keys_are_checked(Spring, tmp_path, capsys, new, message):
    (tmp_path / "case.toml").write_text(CASE.replace("Stiffness = 3", new))
    assert run(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err
