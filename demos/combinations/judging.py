"""Judging one seed: every law on its run, one refusal, and a few relations that the seed chooses."""

import signal
import warnings
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import numpy as np

from combinations.features import draw
from combinations.fluids import is_large
from combinations.laws import LAWS
from combinations.program import Program
from combinations.refusals import conflict_is_refused
from combinations.relations import RELATIONS, WITH_A_FLUID, adaptive_agrees_with_uniform

RELATIONS_A_SEED = 2  # More would test each problem better, but leave time for fewer problems.
LONGEST = 120  # CPU seconds for one check, of which most take less than one. A run that crawls is a finding too.


class Verdict(NamedTuple):
    check: str
    closest: float  # the largest share of its bound that a value reached
    failure: str = ""
    program: str = ""  # that repeats the failure


def chosen_relations(problem, seed):
    rng = np.random.default_rng([seed, 1])
    weights = {relation: weight for relation, (applies, weight) in RELATIONS.items() if applies(problem)}
    if problem["fluid"]:
        weights = {relation: weight for relation, weight in WITH_A_FLUID.items() if relation in weights}
        if is_large(problem):
            weights.pop(adaptive_agrees_with_uniform, None)
    chances = np.array(list(weights.values())) / sum(weights.values())
    return [list(weights)[k] for k in rng.choice(len(weights), RELATIONS_A_SEED, replace=False, p=chances)]


def runs(program, problem):
    program.do("states = []")
    program.solve("base", problem, ", callbacks=[lambda run: states.append(run.state)]")


@contextmanager
def _time_limit():
    if not hasattr(signal, "setitimer"):  # on Windows
        yield
        return

    def expire(*_):
        raise TimeoutError(f"it has not ended after {LONGEST} s")

    before = signal.signal(signal.SIGPROF, expire)
    signal.setitimer(signal.ITIMER_PROF, LONGEST, 1)  # It repeats, as the library may catch it for a user's error.
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def verdict(check, program, *arguments):
    try:
        with _time_limit():
            check(program, *arguments)
    except Exception as error:  # Any warning or error of the library is a finding.
        return Verdict(check.__name__, program.closest, f"{type(error).__name__}: {error}", str(program))
    finally:
        if scratch := program.names.get("scratch"):
            scratch.cleanup()
    return Verdict(check.__name__, program.closest)


@contextmanager
def _isolated():
    """Undo what a program does to the warnings' filters and to the library's constants."""
    try:
        # The summary picture of a folder takes longer than most runs, and no relation looks at it.
        with warnings.catch_warnings(), mock.patch("femkllm.output.folder.Folder._draw"):
            yield
    finally:
        mock.patch.stopall()


def judge_problem(problem, relations, seed=0):
    """Return the verdicts on a problem's run, on its laws and on the given relations."""
    with _isolated():
        base = Program()
        verdicts = [verdict(runs, base, problem)]
        if verdicts[0].failure:
            return verdicts
        verdicts += [verdict(law, base.branched(), problem) for law, applies in LAWS.items() if applies(problem)]
        for relation in relations:
            branch = base.branched()
            verdicts.append(verdict(relation, branch, problem, np.random.default_rng([seed, 2])))
            if "multigrid" in branch.names and "multigrid" not in base.names:
                mock.patch.stopall()
    return verdicts


def judge(seed):
    """Return the features of a seed's problem, and its verdicts."""
    problem = draw(seed)
    relations = chosen_relations(problem, seed)
    return problem["features"], judge_problem(problem, [conflict_is_refused, *relations], seed)
