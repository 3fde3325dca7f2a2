"""How far two runs may differ, and why. All bounds are in natural units, in which the phases are ±1."""

import numpy as np

from combinations.problem import H, cell_dim, has_fixed_steps, has_own_psi
from combinations.units import Units

# The last digit of a value, 2e-16, times the condition of a step's matrix (up to 1e4), over some tens of steps.
ROUNDING = 1e-10
# An iterative solve leaves 1e-10 of its solution in the mean, and so ten times that at a node, in each of 25 steps.
ITERATION = 2.5e-8
# Data jump to meet a wall's condition on μ in a step of 1e-6 of a cell's time, which differs in a line and a strip.
FIRST_JUMP = 1e-6
# ImplicitBDF keeps the error of a step below 6 tol of half the range. The problems are short, and damp what a step
# leaves, so a run's error is that of its last few steps.
STEP_ERROR, STEPS_REMEMBERED = 6, 3
# An adaptive mesh keeps curvature × size² below this times (h/ℓ)², in 1D, 2D and 3D.
ADAPTIVE_BEND = (0.05, 0.05, 0.12)
SHORTEST_WAVE = (12, 15, 19, 24)  # the largest eigenvalue of −Δ on a line whose nodes are 1 apart, by the order
DEVIATIONS = 5  # of a normal random number: one seed in two million has more
ESTIMATE_FACTOR = 3  # between an error and its estimate: the docs' 2, and a half more for the error of the reference


def rounding(problem):
    """A value has fewer digits for its changes the further it is from zero, and so has the time."""
    phi = Units(problem).phi
    bound = ROUNDING * (1 + abs(phi.zero) / phi.unit) + 1e-14 * problem["start"]
    # A wall with its own ψ exchanges mass at the rate (β μ_Γ − μ)/L, which has the rounding error of μ over L.
    bound += sum(1e-16 / wall["L"] for wall in filter(has_own_psi, problem["walls"]) if wall["L"])
    return bound + (ITERATION if problem["solver"] == "iterative" else 0.0)


def half_range(problem, result):
    """Return the largest half range over a run of φ, and of ψ where its walls share one unit."""
    units, history = Units(problem), result.history
    half = (history["phi_max"].max() - history["phi_min"].min()) / (2 * units.phi.unit)
    walls = [units.psi(wall).unit for wall in problem["walls"]]
    on_walls = (history["psi_max"].max() - history["psi_min"].min()) / (2 * min(walls)) if walls else 0.0
    return max(half, min(on_walls, 1.0))


def steps(problem, result):
    """Return the error that a scheme's tol allows one run. Fixed steps are the same in two runs, and add nothing."""
    if has_fixed_steps(problem):
        return 0.0
    return STEP_ERROR * STEPS_REMEMBERED * problem["scheme"]["tol"] * half_range(problem, result)


def _extremes(problem, key):
    values = np.atleast_1d(problem["fluid"][key])
    return float(values.min()), float(values.max())


def velocity(problem, result, of_phi):
    """Return the error that the steps allow a velocity, and the capillary flow that an error of φ drives."""
    fastest = result.history["speed_max"].max() / Units(problem).speed
    own = STEP_ERROR * STEPS_REMEMBERED * problem["scheme"]["tol"] * fastest
    return own + of_phi * problem["fluid"].get("tension", 1) / _extremes(problem, "viscosity")[0]


def pressure(problem, result, of_phi, of_velocity):
    """Return what follows from those errors: by μ, by friction, and by a change of the velocity in the last step."""
    step = result.history["dt"][-1] / Units(problem).time
    inertial = problem["fluid"]["inertia"] * _extremes(problem, "density")[1] * max(problem["size"]) / step
    viscous = SHORTEST_WAVE[problem["order"] - 1] * _extremes(problem, "viscosity")[1] / H
    return of_phi * stiffness(problem) * problem["fluid"].get("tension", 1) + of_velocity * (inertial + viscous)


def adaptive_mesh(problem):
    """Return the error that an adaptive mesh allows one run."""
    return ADAPTIVE_BEND[cell_dim(problem) - 1] * H**2


def stiffness(problem):
    """Return the most that μ answers to an error in φ: by the shortest wave of consistent masses, with a wall."""
    return 2 * SHORTEST_WAVE[problem["order"] - 1] * cell_dim(problem) / H**2
