"""Cases with an adaptive mesh."""

import numpy as np
import pytest
from PIL import Image
from support import assert_same_run

import femkllm as fk
from femkllm.cli.main import run

CASE = """
mesh = { file = "coarse.msh", adapt = true, adapt_h = 0.03 }
model = { epsilon = 0.05 }
wall = { type = "contact-angle", degrees = 50, on = "bottom" }
initial = { formula = "tanh((0.2 - abs(x - 0.5) - y / 2) / epsilon)" }
time = { end = 0.004, tol = 1e-3 }
output = { every = 0.002, measure = ["wetted"] }
"""


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fk.Mesh.rectangle((1, 1), (3, 3)).write("coarse.msh")
    (tmp_path / "case.toml").write_text(CASE, encoding="utf-8")


def test_a_case_runs_again_from_its_folder_and_makes_a_movie(monkeypatch):
    assert run(["run", "case.toml", "--out", "first"]) == 0
    monkeypatch.setattr("femkllm.output.folder.Folder._draw", lambda *_: None)
    assert run(["run", "first/resolved-case.toml", "--out", "second"]) == 0
    first = fk.load("first")
    assert_same_run(first, fk.load("second"))
    assert first.space.h == 0.03 and len({len(frame.phi) for frame in first.snapshots}) > 1
    assert first.history["wetted"][-1] == pytest.approx(fk.diagnostics.droplets(first)[0].wetted)
    assert run(["plot", "first", "--times", "0,0.004", "--movie", "first.gif"]) == 0
    with Image.open("first.gif") as movie:
        assert movie.n_frames == 2

    settings = ["--set=initial.random=[0.8,1]", "--set=time.end=1e-9", "--set=output.at=[]"]
    assert run(["run", "case.toml", "--out", "first", "--overwrite", *settings]) == 0
    noise = fk.load("first").snapshots[0].phi
    assert len(noise) > 33**2 and np.std(noise) == pytest.approx(0.2 / np.sqrt(12), rel=0.05)


@pytest.mark.parametrize(
    ("setting", "message"),
    [("backend=fdm", "mesh.adapt = true needs finite elements"), ("mesh.adapt_h=-1", "mesh.adapt_h must be greater")],
)
def test_bad_keys_are_refused(setting, message, capsys):
    assert run(["run", "case.toml", "--set", setting]) == 2 and message in capsys.readouterr().err
