"""The simplified Newton method, in which one Jacobian serves for many steps, with Anderson's acceleration.

If each iteration shrinks the update by the *contraction* θ, the error after an update δ is about θ/(1 − θ) ‖δ‖. That
is the test of convergence of E. Hairer and G. Wanner, Solving Ordinary Differential Equations II (1996), Section IV.8.
"""

import math
from typing import NamedTuple

import numpy as np

from femkllm._support.types import Floats, Pair
from femkllm.nonlinear.anderson import Anderson
from femkllm.nonlinear.equations import Equations, StepEquations
from femkllm.nonlinear.jacobian import Jacobian, Point
from femkllm.system import System
from femkllm.system.time_level import NO_FLOW

MOST_ITERATIONS = 12  # which cost a little less than the cheapest factor
MOST_WITH_FLOW = 20  # The Jacobian leaves out what a flow carries, so the acceleration has more to do.
# The iterations that aim beyond the allowed error. Later ones do not, as rounding may be what holds them up. With all
# eager, the run to rest in demos/benchmarks/heuristics.py takes over twice the work.
EAGER_ITERATIONS = 3
# An update over the largest before it, at which the iteration gives up. Anderson's updates need not fall steadily, so 1
# would give up too soon, and much more would only waste the remaining iterations. It was not tuned.
DIVERGING = 3.0
# An update over the goal that ends the iteration whatever θ is, since θ means nothing at rounding. It is the usual test
# with θ = 0.97.
STALLED = 0.03
FRESH_CONTRACTION = 0.3  # the θ that is assumed until one is measured: about that of a τ that is off by a factor of 2
# The relative tolerances of an iterative linear solver: as a rule, and after a failure. The first need only be small
# beside θ. With the second throughout, the benchmark's multigrid takes half as much work again.
INEXACT, TIGHT = 0.03, 1e-4
TRUSTED = 0.05  # of a field's gap: the longest damped step, over which F'' changes little. It was not tuned.


class Target(NamedTuple):
    """How small the error must become."""

    allowed: Floats  # in each field
    fraction: float = 1.0  # of that, which the first iterations aim for
    relative: Floats | None = None  # for each value of φ, the reciprocal of a further bound for those iterations
    rounding: float = 0.0  # the fraction that the last digit of φ makes up, and that no iteration can remove
    linear_tolerance: float = TIGHT
    contraction: float = FRESH_CONTRACTION  # the θ to expect, with which one iteration may be enough
    further: Floats = NO_FLOW  # for each unknown of a flow, the reciprocal of its allowed error


class Outcome(NamedTuple):
    phi: Floats
    w: Floats
    iterations: int
    converged: bool
    contraction: float  # of the error: by one iteration or, if they failed, by all
    gain: float = 0.0  # the mass that flowed in
    shift: float = 0.0  # the most by which φ was moved to give it that mass


class Newton:
    """The iteration in φ itself. `LogitNewton` is that for a logarithmic potential."""

    def __init__(self, system: System, *, flow: bool = False) -> None:
        self._system, self._most = system, MOST_WITH_FLOW if flow else MOST_ITERATIONS
        self._anderson = Anderson(sum(system.fields.sizes[: 2 + flow]), self._most, system.partition.total)

    def solve(self, equations: Equations, jacobian: Jacobian, phi: Floats, w: Floats, target: Target) -> Outcome:
        """Iterate from (`phi`, `w`)."""
        system, fields, diagonals = self._system, self._system.fields, jacobian.diagonals
        limits = fields.spread(target.allowed)
        w_limits = limits[system.transport.w_nodes]
        self._anderson.begin(
            weights := np.concatenate([*self._weights(jacobian, phi, limits, w_limits), target.further])
        )
        pinned_weights = diagonals.pinned_worth / w_limits[diagonals.pinned]
        relative = None if target.relative is None else target.relative * system.coordinates.slope(phi)
        # With r times the τ of the factor, the eigenvalues of the iteration lie between 1 and r. Scaling by 2/(1 + r)
        # centres them on 1, as in VODE (Brown, Byrne and Hindmarsh, SIAM J. Sci. Stat. Comput. 10, 1989).
        ratio = equations.tau / jacobian.point.tau
        theta, sizes = max(target.contraction, abs(ratio - 1) / (ratio + 1)), list[float]()
        for iteration in range(1, self._most + 1):
            eager = iteration <= EAGER_ITERATIONS
            goal = target.fraction if eager else 1.0
            force, imbalance = equations.residual(phi, w, exact=not jacobian.single)
            dy, dw = self._update(jacobian, phi, force, imbalance * (2 / (1 + ratio)), target.linear_tolerance)
            unsettled = np.abs(dw[diagonals.pinned] * pinned_weights).max(initial=0.0) if eager else 0.0
            if eager and relative is not None:
                unsettled = max(unsettled, goal * np.abs(dy * relative).max())
            move, size, plain = self._anderson.step(update := fields.joined(dy, dw))
            size, plain, unsettled = system.partition.largest(size, plain, unsettled)
            if plain < target.rounding:  # φ cannot take it up, so it comes again, and would be extrapolated wildly.
                move, size = update, plain
                self._anderson.begin(weights)
            if not size < math.inf or (iteration > 2 and size > max(DIVERGING * max(sizes), 1)):
                break
            dy, dw = fields.split(move)
            phi, w = system.coordinates.moved(phi, dy), w + dw
            sizes.append(size := max(size, 1e-30))
            if iteration > 1:
                theta = max(size / sizes[-2], (size / sizes[0]) ** (1 / (iteration - 1)))
            stalled = size < max(STALLED * goal, target.rounding)
            if (stalled or size * theta <= (1 - theta) * goal) and unsettled <= goal:
                measured = sizes[1] / sizes[0] if iteration > 1 else theta
                outcome = Outcome(phi, w, iteration, True, measured)
                if balanced := self._balanced(equations, jacobian, outcome, target.allowed, goal):
                    return balanced
        return Outcome(phi, w, iteration, False, size / sizes[0] if sizes else math.inf)

    def _balanced(
        self, equations: Equations, jacobian: Jacobian, outcome: Outcome, allowed: Floats, goal: float
    ) -> Outcome | None:
        """Restore the masses, unless that takes a shift beyond the allowed error, which would hide a leak."""
        system = self._system
        gains = equations.gains(outcome.phi, outcome.w, kinetics=jacobian.feedback is not None)
        phi = system.masses.restored(outcome.phi, equations.start, gains)
        shifts = system.norms.largest(phi - outcome.phi)
        if not (equations.keeps_masses or np.all(shifts <= allowed * (goal if system.forcing.is_open else 1))):
            return None
        gain = 0.0 if isinstance(gains, float) else system.masses.whole(gains)
        return outcome._replace(phi=phi, gain=gain, shift=float(shifts.max()))

    def _weights(self, jacobian: Jacobian, phi: Floats, limits: Floats, w_limits: Floats) -> Pair:
        """Return the error of φ that an error of each unknown is worth, over the limit."""
        return 1 / limits, jacobian.diagonals.w_worth / w_limits

    def _update(self, jacobian: Jacobian, phi: Floats, force: Floats, imbalance: Floats, tolerance: float) -> Pair:
        """Return the changes of the coordinate and of w that the residual calls for."""
        return jacobian.solve(force, imbalance, tolerance)

    def is_worth_continuing(self, failed: Outcome) -> bool:
        """Tell whether a new Jacobian at the last iterate may succeed, even though this one was fresh."""
        return False

    def descended(self, equations: StepEquations, phi: Floats, w: Floats) -> Pair:
        """Return a better start for an iteration that has strayed: one damped step with a convex H.

        A step's equations make a function stationary, and with a positive H, Newton's direction leads downhill on it.
        """
        system, coordinates = self._system, self._system.coordinates
        jacobian = Jacobian(system, Point(phi, equations.tau), convex=True)
        change, dw = jacobian.solve(*equations.residual(phi, w), TIGHT)
        dy = change / coordinates.slope(phi)
        reach = (system.norms.largest(change) / system.fields.gaps).max()
        length = max(1, reach / TRUSTED, coordinates.nonlinear_reach(dy))
        return coordinates.moved(phi, dy / length), w + dw / length
