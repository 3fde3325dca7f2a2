"""How large a step's error is, and how large it may be.

The formula of order k takes φ_t from a polynomial through k + 1 values. The error of that slope is the next term of
Newton's form, Dₖ₊₁/(t − tₙ₋ₖ), where Dₖ₊₁ is the distance of the new φ from its prediction (see `past`). Over the step,

    error = dt Dₖ₊₁ / (t − tₙ₋ₖ).

With equal steps this is ∇ᵏ⁺¹φ/(k + 1), as in L. F. Shampine and M. W. Reichelt, SIAM J. Sci. Comput. 18 (1997) 1–22.
It is measured at every node, and not in the mean, so that a small droplet counts in any domain.
"""

import math
from collections.abc import Callable

import numpy as np

from femkllm._support.types import Floats
from femkllm.nonlinear.equations import StepEquations
from femkllm.nonlinear.jacobian import Jacobian, Point
from femkllm.nonlinear.newton import TIGHT, Target
from femkllm.schemes.bdf.past import Past
from femkllm.system import System, TimeLevel
from femkllm.system.field_norms import Ranges

# A step's error at the worst node, over tol times half the field's range. This fixes the meaning of tol, and trades
# nothing: with it, a whole run's root mean square error is about tol (demos/benchmarks/work_precision.py).
LOCAL_ERROR = 6.0
# Of a step's error, that Newton's method may leave. At 1 the benchmark saves 2% of the work, and errors grow by 30%.
ITERATION_ERROR = 0.1
# The first iterations aim at this × √tol × the predicted change of φ, if that is less. Near a steady state, an error
# that is larger than the change itself would make the energy rise. It would also drown a tiny perturbation: without
# this, the benchmark's hidden instability is far less accurate.
ITERATION_CHANGE = 0.1

# The rest are safeguards. They were not tuned, and only their orders of magnitude matter.
# The least tol for the content of a nearly empty node. With less, the steps would chase the rounding of μ around it.
FINEST_CONTENT = 1e-5
# Units in the last place of a field that a step's error may always have: a sixth difference adds up 64 rounded values.
ROUNDING_ERRORS = 40
UNIFORM = 10  # times that: a range that is too near to rounding to measure errors against
# Of the gap between the phases, which then stands for half the range. More would let the first change of a uniform
# field pass unchecked, and less would only add short steps.
FAINTEST = 2e-6
# The first step has no past to give an error, so its change is bounded, in allowed errors. It aims well below that
# bound, so as not to be rejected. A first step that is too short costs little, as the steps can quadruple.
FIRST_CHANGE, FIRST_AIM = 10.0, 3.0
# Of the change that one linear step foresees: what a field's range counts as at once. That step may overshoot, so 1
# could loosen the control. Far less would only add short steps.
FORESEEN = 0.1
LONGEST_FIRST = 1e3  # in cell times, for a field whose φ_t is zero at first


def step_errors(past: Past, name: str, order: int, size: Callable[[Floats], float]) -> dict[int, float]:
    """Return the `size` of a quantity's error in the last step, for its `order` and for the two beside."""
    rows, steps = past.rows[name], past.steps
    orders = range(max(order - 1, 1), min(order + 2, len(steps)))
    return {k: size(rows[k]) * steps[0] / sum(steps[: k + 1]) for k in orders}


def foreseen_ranges(system: System, ranges: Ranges, level: TimeLevel, t: float, left: float) -> Ranges:
    """Return the ranges, widened for a nearly uniform field that is about to change by far more than it varies.

    Against its present range, the steps would follow the last digits of a change that has hardly begun, and be so
    short that the matrix is all but singular. So one linear step looks a cell's time ahead, or as far as is `left`.
    A load counts only as far as it lasts.
    """
    norms, gaps, tau = system.norms, system.fields.gaps, min(system.diffusion_time, system.longest_step, left)
    present = np.maximum(norms.spans(ranges), 2 * FAINTEST * gaps)
    if not np.any(FORESEEN * tau * norms.largest(system.rate(level, t)) > present):
        return ranges
    try:
        times = (t, t + tau / 2) if system.forcing.changing else (t,)
        residuals = [
            StepEquations.at(system, s, tau, level.phi, 0 * level.phi).residual(level.phi, level.w) for s in times
        ]
    except Exception:  # The run may never get there. If it does, the step reports the fault.
        return ranges
    jacobian = Jacobian(system, Point(level.phi, tau, level.w, t), convex=True, counted=False)
    coming = FORESEEN * np.min([gaps, *(norms.largest(jacobian.solve(*each, TIGHT)[0]) for each in residuals)], axis=0)
    margins = np.where(coming > present, coming / 2, 0.0).tolist()
    return [[low - margin, high + margin] for (low, high), margin in zip(ranges, margins, strict=True)]


class ErrorControl:
    """The tolerances for fields that have had the given `ranges`."""

    def __init__(self, system: System, tol: float, ranges: Ranges) -> None:
        self._system, self._tol, self.ranges = system, tol, ranges
        self.rounding = ROUNDING_ERRORS * np.spacing(np.abs(ranges).max(axis=1))
        spans = system.norms.spans(ranges)
        self._uniform = spans <= UNIFORM * self.rounding
        scales = np.where(self._uniform, FAINTEST * system.fields.gaps, spans / 2)
        if system.flow:  # The flow's own solves would show in so faint a range.
            scales = np.maximum(scales, FAINTEST * system.fields.gaps)
        self.allowed = LOCAL_ERROR * tol * scales + self.rounding  # in each field

    def first_step(self, level: TimeLevel, t: float) -> float:
        system, rates = self._system, self._system.norms.largest(self._system.rate(level, t))
        # The whole answer to a faint force may be less than a uniform field's allowed error. Euler's error of a step
        # of √tol cell times is at most tol of that answer, and after it the field has a range.
        stirs = np.any(self._uniform & (rates * system.cell_time > UNIFORM * self.rounding))
        longest = math.sqrt(self._tol) if stirs else LONGEST_FIRST
        return float(min(FIRST_AIM / max((rates / self.allowed).max(), 1e-300), longest * system.cell_time))

    def errors(self, past: Past, order: int, old: Floats, new: Floats) -> dict[int, float]:
        """Return the last step's error over the allowed one, for its `order` and as it would be for the two beside."""
        largest, relative = self._system.norms.largest, self._relative_weights(old, new)

        def size(errors: Floats) -> float:
            absolute = float((largest(errors) / self.allowed).max())
            return absolute if relative is None else max(absolute, float(largest(relative * errors).max()))

        if len(past.steps) == 1:
            return {1: size(past.rows["phi"][0]) / FIRST_CHANGE}
        return step_errors(past, "phi", order, size)

    def newton_target(self, old: Floats, predicted: Floats) -> Target:
        changes, allowed = self._system.norms.largest(predicted - old), ITERATION_ERROR * self.allowed
        enough = (ITERATION_CHANGE * math.sqrt(self._tol) * changes + ITERATION_ERROR * self.rounding) / allowed
        relative = self._relative_weights(old, predicted)
        fraction = min(1.0, float(enough.max())) if changes.any() else 1.0
        last_digit = float((2 * self.rounding / ROUNDING_ERRORS / allowed).max())
        return Target(allowed, fraction, None if relative is None else relative / ITERATION_ERROR, last_digit)

    def _relative_weights(self, old: Floats, new: Floats) -> Floats | None:
        """Return the reciprocal of the error that each value of φ may have, for the sake of a growing mobility."""
        fraction = LOCAL_ERROR * max(self._tol, FINEST_CONTENT)
        found = self._system.dissipation.sensitivities(old, new, UNIFORM * self.rounding.max() / fraction)
        return None if found is None else found / fraction
