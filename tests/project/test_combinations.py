"""A few seeds of the test of combinations, and proof that it fails where a fault is planted."""

import importlib
import subprocess
import sys
from unittest import mock

import pytest
from support import ROOT, slow

from femkllm.system.forcing import Forcing

with mock.patch.object(sys, "path", [str(ROOT / "demos"), *sys.path]):
    features, judging, relations, command = (
        importlib.import_module(f"combinations.{name}") for name in ("features", "judging", "relations", "run")
    )

SEEDS = (44, 185, 434, 578, 1024, 1087, 1770, 3762, 5357)  # Between them, these quick ones choose every relation.


def failures(verdicts):
    return {verdict.check: verdict for verdict in verdicts if verdict.failure}


@pytest.mark.parametrize("seed", [*SEEDS, *slow(1462, 2856, 3664)])  # a hemisphere, a CAD file and a scan
def test_a_seed_passes(seed):
    for verdict in failures(judging.judge(seed)[1]).values():
        pytest.fail(f"{verdict.check}: {verdict.failure}\n\n{verdict.program}", pytrace=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, 81, 196, 461])  # In the last, Stokes flow is free to spin in a ring.
def test_a_seed_with_a_fluid_passes(seed):
    assert features.draw(seed)["fluid"]
    test_a_seed_passes(seed)


def test_these_seeds_choose_every_relation():
    chosen = {relation for seed in SEEDS for relation in judging.chosen_relations(features.draw(seed), seed)}
    assert chosen == set(relations.RELATIONS)


def test_every_feature_can_be_drawn():
    tables = features.SETTING, features.INITIAL, features.MODEL, features.WALL, features.PRESENTATION
    tables += features.fluids.FLUID, features.fluids.SLIP, features.fluids.START
    names = {feature.name for table in tables for group in table for feature in group if feature.name}
    assert names - {name for seed in range(1500) for name in features.draw(seed)["features"]} == set()


def line(**changes):
    plain = {"size": [16.0], "space": "fem", "mass": "lumped", "cells": "regular", "span": 0.5}
    plain |= {"scheme": {"scheme": "bdf2", "steps": 10}, "initial": "0.5 * cos(x)"}
    return features.blank() | plain | {"model": {"potential": "double well"}} | changes


def test_a_leak_of_a_millionth_of_the_flux_is_found(monkeypatch):
    problem, sources = line(walls=[{"type": "inflow", "flux": 0.1, "on": ["left"]}]), Forcing.sources
    assert not failures(judging.judge_problem(problem, []))
    monkeypatch.setattr(Forcing, "sources", lambda *given: [(1 - 1e-6) * load for load in sources(*given)])
    assert set(failures(judging.judge_problem(problem, []))) == {"mass_follows_the_flux"}


@pytest.mark.slow
def test_a_leak_of_a_hundredth_through_curved_cells_is_found(monkeypatch):
    disk = {"domain": "disk", "size": [6.0, 6.0], "order": 2, "coarseness": 2, "mass": "consistent"}
    problem, sources = line(**disk, walls=[{"type": "inflow", "flux": 0.1, "on": ["outer"]}]), Forcing.sources
    assert not failures(judging.judge_problem(problem, []))
    monkeypatch.setattr(Forcing, "sources", lambda *given: [0.99 * load for load in sources(*given)])
    assert set(failures(judging.judge_problem(problem, []))) == {"mass_follows_the_flux"}


def test_the_random_exchange_with_a_reservoir_is_no_leak():
    reservoir = {"type": "reservoir", "mu": 0.1, "resistance": 1e5, "on": ["left"]}
    noisy = {"potential": "double well", "noise": 1e-4, "seed": 7}
    problem = line(walls=[reservoir], model=noisy, scheme={"scheme": "stabilized-euler", "steps": 10})
    assert not failures(judging.judge_problem(problem, []))


def test_a_run_that_does_not_end_is_a_failure(monkeypatch):
    monkeypatch.setattr(judging, "LONGEST", 0.05)
    verdicts = judging.judge_problem(line(scheme={"scheme": "bdf2", "steps": 10**6}), [])
    assert "has not ended" in failures(verdicts)["runs"].failure


def test_a_failure_prints_a_program_that_repeats_it_alone(monkeypatch, tmp_path, capsys):
    """The planted fault is a bound that no run can meet, so that it is still there in another process."""
    monkeypatch.setattr(relations.tolerances, "rounding", lambda problem: -1.0)
    verdicts = judging.judge_problem(line(), [relations.mirror_changes_nothing])
    assert command.report([5], [(["1D"], verdicts)], programs=True) == [5]
    program = failures(verdicts)["mirror_changes_nothing"].program
    assert program in capsys.readouterr().out
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "AssertionError: phi differs" in done.stderr


def test_the_command_fails_if_a_seed_does(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["run.py", str(SEEDS[0]), str(SEEDS[0])])
    assert command.main() == 0 and "1 of 1 seeds passed" in capsys.readouterr().out
    monkeypatch.setattr("femkllm.run.driver.state_of", None)
    assert command.main() == 1 and f"Failed: {SEEDS[0]}" in capsys.readouterr().out
