"""The table of features, and drawing a problem from it.

One feature is drawn from each group, in the order of the groups. To add a feature, add a line.
"""

from math import inf

import numpy as np

from combinations import fluids, shapes
from combinations.choices import (
    Feature,
    between,
    boxed,
    can_glue,
    coarseness,
    decades,
    degenerate,
    elements,
    flows,
    has,
    is_a,
    loads,
    nonlinear,
    of_order,
    of_problem,
    on,
    otherwise,
    patch,
    resistances,
    striped_angle,
    takes,
    times,
)
from combinations.potentials import WELLS
from combinations.problem import (
    blank,
    dim,
    free_sides,
    has_exact_logarithm,
    has_own_psi,
    is_adaptive,
    is_framed,
    keeps_own_mass,
    openings,
    zero_matters,
)
from combinations.shapes import number, signed

# fmt: off
SETTING = [
    [
        Feature("1D", {"size": [16.0]}, weight=3.3),
        Feature("a long interval", {"size": [64.0]}, weight=0.7),  # where an adaptive mesh keeps very wide cells
        Feature("2D", {"size": [8.0, 4.0]}, weight=3.6),
        Feature("3D", {"size": [4.0, 2.0, 2.0]}, weight=0.5),
        *(on("disk", 0.5), on("annulus", 0.3), on("ball", 0.15), on("sphere", 0.45), on("hemisphere", 0.45)),
        *(on("scan", 0.2), on("CAD file", 0.2)),
    ],
    [
        Feature("FEM", {"space": "fem"}, weight=3),
        Feature("FDM", {"space": "fdm"}, lambda p, w: dim(p) > 1 and boxed(p, w), 1.5),
        Feature("AdaptiveFEM", {"space": "adaptive"}, weight=2.5),
    ],
    [of_order(2, 1), of_order(3, 0.8), of_order(4, 0.8), otherwise(3)],
    [Feature("", {"coarseness": coarseness})],
    [
        Feature("consistent masses", {"mass": "consistent"}, elements),
        Feature("lumped masses", {"mass": "lumped"}, lambda p, w: p["order"] == 1),
    ],
    [
        Feature("regular cells", {"cells": "regular"}, weight=2),
        Feature("shaken cells", {"cells": "shaken"}, lambda p, w: elements(p, w) and boxed(p, w)),
        # In the small box, the widest of these would get a patch's integral wrong by 8%, which rightly gives a warning.
        Feature("graded cells", {"cells": "graded"}, lambda p, w: elements(p, w) and boxed(p, w) and dim(p) < 3),
        Feature("stretched cells", {"cells": "stretched"}, lambda p, w: dim(p) == 2 and boxed(p, w)),
    ],
    [
        Feature(
            "axisymmetric", {"symmetry": "axisymmetric"}, lambda p, w: elements(p, w) and is_framed(p) and dim(p) < 3
        ),
        Feature("spherical", {"symmetry": "spherical"}, lambda p, w: dim(p) == 1),
        otherwise(3),
    ],
    [
        Feature("periodic in x", {"periodic": [0]}, lambda p, w: can_glue(p) and not p["symmetry"]),
        Feature("periodic in y", {"periodic": [1]}, lambda p, w: can_glue(p) and dim(p) > 1, 0.7),
        Feature(
            "periodic in x and y", {"periodic": [0, 1]},
            lambda p, w: can_glue(p) and dim(p) > 1 and not p["symmetry"], 0.3,
        ),
        otherwise(4),
    ],
    [
        Feature("ImplicitBDF", {"scheme": {"scheme": "implicit-bdf", "tol": 1e-4}}, weight=5),
        Feature("ImplicitBDF, small tol", {"scheme": {"scheme": "implicit-bdf", "tol": 1e-6}}),
        Feature("StabilizedEuler", {"scheme": {"scheme": "stabilized-euler", "steps": 25}}, weight=1.5),
        Feature("BDF2", {"scheme": {"scheme": "bdf2", "steps": 25}}, weight=1.5),
        Feature("AdaptiveBDF2", {"scheme": {"scheme": "adaptive-bdf2", "tol": 1e-3}}, weight=0.8),
    ],
    [Feature("", {"span": between(0.2, 0.6)})],
]
INITIAL = [
    [
        Feature("a drop at first", {"initial": times(0.9, of_problem(shapes.drop))}, weight=2),
        Feature("a wave at first", {"initial": times(0.7, of_problem(shapes.wave))}),
        Feature("uniform at first", {"initial": lambda p, w, rng: str(signed(rng, 0.7, 0.85))}, weight=3),
    ],
]
MODEL = [
    [
        Feature(name, {"potential": name}, lambda p, w, well=well: takes(p, well))
        for name, well in WELLS.items()
    ],
    [Feature("degenerate mobility", {"mobility": degenerate}, nonlinear), otherwise(2)],
    [*loads("source", 0.15), otherwise(18)],
    [*loads("mu_source", 0.2)[1:5], otherwise(36)],
    [
        Feature("field: wave", {"field": times(0.3, of_problem(shapes.wave))}),
        Feature("field: narrow patch", {"field": times(0.4, patch)}),
        otherwise(6),
    ],
    [Feature("reaction", {"reaction": lambda p, w, rng: f"-{number(rng, 0.1, 0.5)} * (c - 0.2)"}), otherwise(7)],
    [
        Feature("flow: vortex", {"velocity": of_problem(shapes.vortex)}, lambda p, w: dim(p) > 1 and boxed(p, w), 3),
        *flows("flow"),
        otherwise(9),
    ],
    [
        Feature(
            "noise", {"noise": 1e-4, "seed": 7},
            lambda p, w: p["scheme"]["scheme"] == "stabilized-euler" and not is_adaptive(p),
        ),
        otherwise(1),
    ],
]
_PHASE = {"delta": between(1.2, 2), "kappa": between(1, 2), "potential": lambda p, w, rng: p["model"]["potential"]}
_EXCHANGE = {**_PHASE, "beta": decades(-0.4, 0.4), "mobility": decades(-0.5, 0.3)}
WALL = [
    [
        Feature("KLLM", {"type": "kllm", **_EXCHANGE}, weight=2),
        Feature("BulkSurface", {"type": "bulk-surface", "alpha": 1.0, **_EXCHANGE}, weight=3),
        Feature("AllenCahn", {"type": "allen-cahn", "rate": decades(-1, 1), **_PHASE}),
        Feature("ContactAngle", {"type": "contact-angle", "rate": decades(-1, 1), "degrees": between(50, 130)}),
        Feature("Inflow", {"type": "inflow", "flux": between(-0.05, 0.05), "degrees": 90.0}, weight=2),
        Feature("Reservoir", {"type": "reservoir", "mu": between(-0.2, 0.2), "degrees": 90.0}),
    ],
    resistances("K", is_a("kllm", "bulk-surface")),
    resistances("L", is_a("bulk-surface")),
    resistances("resistance", is_a("reservoir"))[:4],
    [
        Feature("alpha > 0", {"alpha": decades(-0.4, 0.4)}, has("alpha"), 3),
        Feature("alpha < 0", {"alpha": between(-2, -0.5)}, lambda p, w: has_own_psi(w) and w["K"] >= 0.1),
        Feature("alpha = 0", {"alpha": 0.0}, lambda p, w: has_own_psi(w) and w["K"] >= 1),
        otherwise(2),
    ],
    [Feature("a static wall", {"rate": inf}, has("rate")), otherwise(1)],
    [Feature("a wall with kappa = 0", {"kappa": 0.0}, is_a("kllm", "allen-cahn")), otherwise(4)],
    [Feature("a wall's own potential", {"potential": "double well"}, has("potential")), otherwise(4)],
    [
        Feature("wall: degenerate mobility", {"mobility": degenerate}, lambda p, w: "beta" in w and nonlinear(p, w)),
        Feature("wall: no mobility", {"mobility": 0.0}, lambda p, w: "beta" in w and not keeps_own_mass(w), 0.5),
        otherwise(4),
    ],
    [
        Feature("patterned angle", {"degrees": striped_angle}, has("degrees")),
        Feature("an open wall's angle", {"degrees": between(60, 120)}, is_a("inflow", "reservoir")),
        otherwise(2),
    ],
    [
        *loads("flux", 0.1, lambda p, w: "flux" in w and nonlinear(p, w)),
        Feature(
            "flux: kinetics", {"flux": "0.3 * sinh(0.1 - mu) * (1 - c ** 2 / 4)"},
            lambda p, w: "flux" in w and nonlinear(p, w), 2,
        ),
        otherwise(1),
    ],
    [*loads("source", 0.1, has("beta")), otherwise(32)],
    [*loads("mu_source", 0.1, has("potential"))[1:3], otherwise(28)],
    [Feature("wall: field", {"field": times(0.15, patch)}), otherwise(5)],
    [*flows("wall flow", lambda p, w: "beta" in w and dim(p) > 1), otherwise(4)],
]
SI = {"form": "kappa", "length": decades(-10, -7), "time": decades(-9, 6), "energy": decades(5, 9)}
PRESENTATION = [
    [
        Feature("natural units", {}),
        Feature("epsilon in other units", {"length": decades(-2.5, 1), "time": decades(-6, 2)}, weight=2),
        Feature("kappa", {"form": "kappa", "length": decades(-2, 1)}),
        Feature("SI units", SI),
        Feature("SI units, in moles", {**SI, "concentration": decades(3, 5)}),
    ],
    [Feature("another zero of phi", {"zero": decades(0, 2)}, lambda p, w: not zero_matters(p)), otherwise(5)],
    [Feature("a late start", {"start": decades(0, 5)}), Feature("a very late start", {"start": 1e6}), otherwise(4)],
    [Feature("named jumps", {"name_jumps": True}, lambda p, w: p["jumps"]), otherwise(2)],
    [*(Feature(f"solver {name}", {"solver": name}) for name in ("direct", "superlu", "iterative")), otherwise(2)],
    [
        Feature(
            "initial_wall", {"initial_wall": times(0.6, of_problem(shapes.wave))},
            lambda p, w: _psi_can_be_given(p), 2,
        ),
        otherwise(1),
    ],
]
# fmt: on


def _psi_can_be_given(problem):
    """Tell whether one formula for ψ fits every wall that takes it, without a jump that no mesh would resolve."""
    own = [wall for wall in problem["walls"] if has_own_psi(wall)]
    alike = len({wall["alpha"] for wall in own}) == 1 and not (has_exact_logarithm(problem) and own[0]["L"] < 0.1)
    return alike and all(wall["K"] >= 0.1 for wall in own)


def _choose(groups, problem, target, wall, rng, fits=lambda problem, feature: True):
    for group in groups:
        if allowed := [feature for feature in group if fits(problem, feature) and feature.needs(problem, wall)]:
            weights = np.array([feature.weight for feature in allowed])
            feature = allowed[rng.choice(len(allowed), p=weights / weights.sum())]
            for key, value in feature.keys.items():
                target[key] = value(problem, wall, rng) if callable(value) else value
            problem["features"] += [feature.name] if feature.name else []


def draw(seed):
    """Return the problem of a seed."""
    rng, problem = np.random.default_rng(seed), blank()
    fits = fluids.goes_with_a_fluid if fluids.draws_fluid(seed) else lambda problem, feature: True
    _choose(SETTING, problem, problem, None, rng, fits)
    if fluids.draws_fluid(seed):
        fluids.shrink(problem)
    _choose(INITIAL, problem, problem, None, rng, fits)
    _choose(MODEL, problem, problem["model"], None, rng, fits)
    if fluids.draws_fluid(seed):
        problem["fluid"] = {"boundaries": []}
        _choose(fluids.FLUID, problem, problem["fluid"], None, rng)
    solid = [side for side in free_sides(problem) if all(side not in each["on"] for each in openings(problem))]
    sides = [str(side) for side in rng.permutation(solid)]
    for _ in range(rng.choice(4, p=[0.08, 0.32, 0.4, 0.2])):
        if sides:
            count = 2 if rng.random() < 0.25 else 1
            wall, sides = {"on": sides[:count]}, sides[count:]
            _choose(WALL, problem, wall, wall, rng, fits)
            problem["walls"].append(wall)
    problem["features"] += ["several walls"] * (len(problem["walls"]) > 1)
    if problem["fluid"]:
        for slip in ({"type": "slip", "on": [side]} for side in solid):
            _choose(fluids.SLIP, problem, slip, slip, rng)
            problem["fluid"]["boundaries"] += [slip] * ("length" in slip)
        _choose(fluids.START, problem, problem, None, rng)
    _choose(PRESENTATION, problem, problem, None, rng, fits)
    return problem
