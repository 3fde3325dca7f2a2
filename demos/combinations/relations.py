"""What ties a run to another. Each relation gets the program that has solved the problem into `base`."""

import tomli_w

from combinations import tolerances, transformations
from combinations.case import cell_counts, tables
from combinations.comparing import Run, difference, require_same, solved
from combinations.problem import cell_dim, dim, domain, has_fixed_steps, is_adaptive, is_noisy, is_plain, zero_matters
from combinations.transformations import mirror_axes, on_fixed_mesh, with_linear_cells
from combinations.units import Units

SCRATCH = "import pathlib, tempfile\nscratch = tempfile.TemporaryDirectory()\nfolder = pathlib.Path(scratch.name)"
SHAPE_KEYS = ("shape", "size", "cells", "h", "boundaries")
REFERENCE_SCHEME = {"scheme": "implicit-bdf", "tol": 1e-6}


def _same_as_base(program, problem, other):
    require_same(program, Run("base", problem), solved(program, "other", other))


def _variant(program, problem, variant):
    """Return the run of a variant of the problem, which may be the one that was drawn."""
    return Run("base", problem) if variant == problem else solved(program, "first", variant)


def units_change_nothing(program, problem, rng):
    _same_as_base(program, problem, transformations.in_other_units(problem, rng))


def zero_of_phi_changes_nothing(program, problem, rng):
    _same_as_base(program, problem, transformations.with_other_zero(problem))


def zero_of_t_changes_nothing(program, problem, rng):
    _same_as_base(program, problem, transformations.with_other_clock(problem))


def mirror_changes_nothing(program, problem, rng):
    _same_as_base(program, problem, problem | {"mirror": int(rng.choice(mirror_axes(problem)))})


def renumbering_changes_nothing(program, problem, rng):
    _same_as_base(program, problem, problem | {"renumbered": True})


def folding_changes_nothing(program, problem, rng):
    _same_as_base(program, problem, problem | {"folded": True})


def iterative_agrees_with_direct(program, problem, rng):
    _same_as_base(program, problem, problem | {"solver": "direct" if problem["solver"] == "iterative" else "iterative"})


def line_agrees_with_strip(program, problem, rng):
    """With lumped masses, and nodes in columns, the two are one discrete problem.

    About an axis that needs a constant mobility: a triangle's means of m and of r are not those of its interval.
    """
    line = with_linear_cells(on_fixed_mesh(problem)) | {"mass": "lumped"}
    if problem["symmetry"]:
        line["model"] = {key: value for key, value in problem["model"].items() if key != "mobility"}
    line |= {"cells": "graded"} if problem["cells"] == "shaken" else {}
    require_same(program, _variant(program, problem, line), solved(program, "strip", transformations.as_strip(line)))


def adaptive_agrees_with_uniform(program, problem, rng):
    """Cells of size h are as good in one as in the other, and the larger cells add what their rule allows."""
    adaptive = Run("base", problem)
    uniform, finer = (solved(program, f"uniform{k}", on_fixed_mesh(adaptive.problem, k)) for k in range(2))
    # These lie between the nodes of both, so that each has the error of interpolating on its cells.
    program.do(f"points = {finer.nodes()}")
    own_error = 4 / 3 * program.value(f"abs({difference(uniform, finer)}).max()")
    bound = own_error + tolerances.adaptive_mesh(problem) + 2 * tolerances.steps(problem, program.value("uniform0"))
    program.require("phi differs", f"abs({difference(adaptive, finer)}).max()", bound)


def _converge_together(program, problem, changes):
    """Both converge to one solution, so halving the cells halves their distance at least; order 2 would quarter it.

    On the coarsest mesh their errors may cancel by chance. Then the next halving decides.
    """
    unit, before = Units(problem).phi.unit, None
    for refine in range(3):
        runs = [solved(program, f"{name}{refine}", on_fixed_mesh(problem, refine) | changes[name]) for name in changes]
        distance = f"fk.diagnostics.distance({runs[0].name}, {runs[1].name}, norm='rms') / {unit!r}"
        floor = 2 * (tolerances.rounding(problem) + tolerances.steps(problem, program.value(runs[1].name)))
        found = program.value(distance)
        if refine == 2 or (refine and found <= before / 2 + floor):
            return program.require("phi differs", distance, before / 2 + floor)
        before = found


def differences_agree_with_elements(program, problem, rng):
    grid = {"cells": "stretched" if problem["cells"] == "stretched" else "regular"}
    _converge_together(program, problem, {space: grid | {"space": space} for space in ("fdm", "fem")})


def orders_agree(program, problem, rng):
    _converge_together(program, problem | {"solver": "direct"}, {"high": {}, "linear": {"order": 1}})


def case_agrees_with_python(program, problem, rng):
    meshed = domain(problem) and domain(problem).keys  # In other units, a mesher may choose other cells.
    first = _variant(program, problem, problem := problem | ({"length": 1.0} if meshed else {}))
    case = tables(problem)
    for part in (case["model"], *case["wall"]):
        if "potential" in part:  # A case file differentiates for itself.
            part["potential"] = {key: value for key, value in part["potential"].items() if key != "df"}
    program.do(SCRATCH)
    if meshed:
        program.do("import shutil\nshutil.copytree(inputs.name, folder, dirs_exist_ok=True)")
    elif not is_plain(problem):
        program.do("mesh.write(folder / 'mesh.msh')")
        case["mesh"] = {key: value for key, value in case["mesh"].items() if key not in SHAPE_KEYS}
        case["mesh"]["file"] = "mesh.msh"
    program.do(
        f"(folder / 'case.toml').write_text('''\n{tomli_w.dumps(case | {'output': {'at': []}})}''')\n"
        "import contextlib, io\nfrom femkllm.cli.main import run\n"
        "with contextlib.redirect_stdout(said := io.StringIO()), contextlib.redirect_stderr(said):\n"
        "    status = run(['run', str(folder / 'case.toml'), '--out', str(folder / 'out'), '--quiet'])\n"
        "if status > 128:\n    raise KeyboardInterrupt\n"
        "assert status == 0, said.getvalue()\n"
        "other = fk.load(folder / 'out')"
    )
    require_same(program, first, Run("other", problem))


def resumed_equals_whole(program, problem, rng):
    steps = int(rng.integers(1, max(2, program.value("base.stats['steps']"))))
    program.do(
        f"{SCRATCH}\n"
        f"stop = lambda run: run.stats['steps'] == {steps} and run.stop()\n"
        "fk.solve(**base_arguments, out=folder, callbacks=[stop])\n"
        "other = fk.Simulation.resume(folder, model=base_arguments['model']).run()"
    )
    names = "phi", "mu", "psi", "velocity", "pressure"
    fields = f"not np.array_equal(getattr(base, name), getattr(other, name)) for name in {names}"
    columns = "not np.array_equal(base.history[name], other.history[name]) for name in base.history"
    program.require("fields and columns that differ", f"sum({fields}) + sum({columns})", 0)


def pure_phase_stays_pure(program, problem, rng):
    phase = int(rng.choice([-1, 1]))
    pure = solved(program, "pure", transformations.as_pure_phase(problem, phase))
    program.do(f"points = {pure.nodes()}")
    program.require("phi leaves its phase", f"abs({pure.values()} - {phase}).max()", tolerances.rounding(problem))


def error_is_near_its_estimate(program, problem, rng):
    """The reference has a quarter of the cells' size and far shorter steps, and so about a sixteenth of the error."""
    program.do("estimate = fk.estimate_error(**base_arguments)\nresult = estimate.result")
    program.solve("truth", on_fixed_mesh(problem, 2) | {"scheme": REFERENCE_SCHEME, "solver": "direct"})
    unit, factor = Units(problem).phi.unit, tolerances.ESTIMATE_FACTOR
    # Above order 1 the estimate is that of the polynomials, which are less accurate between their nodes than at them.
    own, other = ("result", "truth") if problem["order"] == 1 else ("truth", "result")
    program.do(
        f"errors, norm = {own}.phi - {other}.at({own}.space.points), fk.diagnostics.l2_norm\n"
        f"error = norm({own}.space, errors) / norm({own}.space, 1 + 0 * errors) / {unit!r}\n"
        f"smaller, larger = sorted([estimate.time / {unit!r}, estimate.space / {unit!r}])"
    )
    floor = tolerances.rounding(problem)
    floor += tolerances.steps(problem | {"scheme": REFERENCE_SCHEME}, program.value("truth"))
    program.require("the error exceeds its estimate", "error", program.value(f"{factor} * (smaller + larger)") + floor)
    # The errors from the steps and from the mesh may cancel.
    least = f"larger / {factor} - {factor} * smaller"
    program.require("the estimate exceeds the error", least, program.value("error") + floor)


def _always(problem):
    return True


def _without_noise(condition=_always):
    """Noise is drawn anew for each cell and each time, so it changes with the mesh and with the clock."""
    return lambda problem: not is_noisy(problem) and condition(problem)


def _fits_a_grid(problem):
    return dim(problem) > 1 and problem["order"] == 1 and not (problem["symmetry"] or domain(problem))


def _can_be_folded(problem):
    """The ridge must be a line of nodes, and a velocity would have no one value on it."""
    flat = dim(problem) == 2 and problem["space"] != "fdm" and not (problem["symmetry"] or domain(problem))
    has_ridge = problem["cells"] in ("regular", "stretched") and cell_counts(problem)[0] % 2 == 0
    return flat and has_ridge and not any("velocity" in part for part in (problem["model"], *problem["walls"]))


def _can_be_estimated(problem):
    """Fixed steps that leap over a jump converge at no steady rate. The rest would take too long."""
    dear = problem["scheme"].get("tol", 1e-4) != 1e-4 or "mobility" in problem["model"]
    affordable = dim(problem) == 1 or (cell_dim(problem) == 2 and not dear)
    return affordable and not (has_fixed_steps(problem) and problem["jumps"])


# Each relation, the problems that it holds for, and how often it is chosen: less so if it is dear.
RELATIONS = {
    units_change_nothing: (_without_noise(), 3),
    zero_of_phi_changes_nothing: (lambda p: not zero_matters(p), 3),
    zero_of_t_changes_nothing: (_without_noise(), 3),
    mirror_changes_nothing: (_without_noise(mirror_axes), 2),
    renumbering_changes_nothing: (_without_noise(lambda p: p["space"] != "fdm"), 2),
    folding_changes_nothing: (_without_noise(_can_be_folded), 8),
    iterative_agrees_with_direct: (_always, 2),
    line_agrees_with_strip: (_without_noise(lambda p: dim(p) == 1 and p["symmetry"] != "spherical"), 4),
    adaptive_agrees_with_uniform: (_without_noise(is_adaptive), 30),
    differences_agree_with_elements: (_without_noise(_fits_a_grid), 1.5),
    orders_agree: (_without_noise(lambda p: 1 < p["order"] <= (2 if cell_dim(p) == 3 else 4)), 4),
    case_agrees_with_python: (lambda p: is_plain(p) or (dim(p) > 1 and not is_noisy(p)), 1.5),
    resumed_equals_whole: (_always, 1),
    pure_phase_stays_pure: (_always, 3),
    error_is_near_its_estimate: (_without_noise(_can_be_estimated), 0.8),
}
# Those that a fluid has, and can afford.
WITH_A_FLUID = {
    **dict.fromkeys((units_change_nothing, zero_of_phi_changes_nothing, mirror_changes_nothing), 3),
    **dict.fromkeys((renumbering_changes_nothing, case_agrees_with_python), 2),
    **dict.fromkeys((zero_of_t_changes_nothing, resumed_equals_whole, pure_phase_stays_pure), 2),
    **dict.fromkeys((iterative_agrees_with_direct, adaptive_agrees_with_uniform), 1.5),
}
