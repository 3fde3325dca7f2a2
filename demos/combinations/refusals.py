"""The combinations that the docs say are refused before the run starts."""

from combinations.problem import cell_dim, dim, free_sides

EULER = {"scheme": "stabilized-euler", "steps": 10}
LINEAR = [EULER, {"scheme": "bdf2", "steps": 10}, {"scheme": "adaptive-bdf2", "tol": 1e-4}]
START = "fk.Simulation(**{key: value for key, value in refused_arguments.items() if key not in ('t_end', 'jumps')})"


def _plain(problem, scheme, walls=(), **model):
    """Return the problem's setting with a model that any scheme takes, but for the terms that are given."""
    kept = {key: value for key, value in problem.items() if key != "initial_wall"}
    return kept | {"scheme": scheme, "model": {"potential": "double well", **model}, "walls": list(walls)}


def _candidates(problem, linear):
    """Yield each refused problem, a word that the message must have, and the call that must refuse it."""
    yield _plain(problem, linear, potential="quartic"), "bound", START
    yield _plain(problem, linear, potential="Flory-Huggins"), "bound" if problem["order"] == 1 else "order 1", START
    if problem["order"] > 1:
        yield _plain(problem, problem["scheme"], potential="logarithmic"), "order 1", START
        yield _plain(problem, linear), "order 1", f"fk.FEM(mesh, order={problem['order']}, mass='lumped')"
        yield _plain(problem, linear), "at most", f"fk.FEM(mesh, order={4 if cell_dim(problem) == 3 else 5})"
    yield _plain(problem, linear, mobility="maximum(1 - c ** 2, 0)"), "mobilit", START
    if sides := free_sides(problem):
        yield _plain(problem, linear, [{"type": "inflow", "flux": "0.1 * t", "on": sides}]), "flux", START
    for scheme in (*LINEAR[1:], {"scheme": "implicit-bdf", "tol": 1e-4}):
        yield _plain(problem, scheme, noise=1e-4), "noise", START
    noisy = _plain(problem, EULER, noise=1e-4)
    yield noisy | {"space": "adaptive"}, "noise", START
    yield noisy, "noise", "fk.estimate_error(**refused_arguments)"
    if dim(problem) == 1:
        yield _plain(problem, linear), "size", f"fk.FDM({problem['size']}, [8])"


def _with_a_fluid(problem, linear):
    """Do the same for a fluid, in a rectangle with the problem's elements and units."""
    box = _plain(problem, problem["scheme"]) | {"size": [8.0, 4.0], "domain": None, "symmetry": None, "periodic": []}
    box |= {"cells": "regular", "coarseness": problem["order"], "initial": "0.8"}
    box.pop("initial_velocity", None)

    def fluid(*boundaries, inertia=problem["fluid"]["inertia"], **changes):
        kept = {key: value for key, value in problem["fluid"].items() if key != "gravity"}
        return box | {"fluid": kept | {"boundaries": list(boundaries), "inertia": inertia}} | changes

    inlet, outlet = ({"type": "opening", "on": [side]} for side in ("left", "right"))
    free = {"type": "slip", "on": ["bottom", "top"]}
    wall = {"type": "kllm", "K": 1.0, "beta": 1.0, "delta": 1.5, "kappa": 1.0, "potential": "double well"}
    yield fluid(scheme=linear), "default", START
    yield fluid(space="fdm", order=1, coarseness=1), "finite elements", START
    yield fluid(size=[16.0]), "interval", START
    yield fluid(domain="sphere", size=[4.0] * 3, coarseness=3), "surface", START
    yield fluid(model=box["model"] | {"velocity": ["0", "0"]}), "makes its own", START
    yield fluid(model=box["model"] | {"noise": 1e-4}), "noise", START
    yield fluid(inertia=False, initial_velocity=["1", "0"]), "no memory", START
    yield fluid(inlet, outlet, walls=[wall | {"on": ["left"]}]), "covers", START
    yield fluid(inlet, outlet, free, walls=[wall | {"on": ["top"]}], inertia=True), "pile", START
    yield fluid(inlet, outlet, free, inertia=False), "holds the fluid back", START
    yield fluid(inlet | {"velocity": [1.0, 0.0]}), "cannot be compressed", START
    yield fluid(inlet, free | {"on": ["left"]}), "overlap", START


def conflict_is_refused(program, problem, rng):
    candidates = list((_with_a_fluid if problem["fluid"] else _candidates)(problem, LINEAR[rng.integers(len(LINEAR))]))
    refused, word, call = candidates[rng.integers(len(candidates))]
    program.define("refused", refused)
    program.do(
        f"try:\n    {call}\n"
        f"except fk.InputError as error:\n    assert {word!r} in str(error), error\n"
        "else:\n    raise AssertionError('it was not refused')"
    )
