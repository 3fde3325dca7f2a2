"""Telling the user why a run crawls, when its loads push φ against the end of a logarithm's interval."""

from femkllm._support.errors import warn
from femkllm.system import System, TimeLevel

# So many steps are rejected while the clock gains no more than that share. These are safeguards, and were not tuned.
REJECTIONS, PROGRESS = 200, 0.01


class CrawlWatch:
    """It changes no step, so a checkpoint need not hold it. It warns once."""

    def __init__(self, system: System) -> None:
        self._system, self._since, self._count, self._watches = system, 0.0, 0, system.forced

    def rejected(self, level: TimeLevel, elapsed: float) -> None:
        if not self._since <= elapsed <= (1 + PROGRESS) * self._since:
            self._since, self._count = elapsed, 0
        self._count += 1
        if self._watches and self._count >= REJECTIONS and self._system.coordinates.is_held(level.phi):
            self._watches = False
            warn(
                f"At t = {level.t:g}, φ or ψ has reached the end of its potential's domain, and the steps have all but "
                "stopped. A source, a flux or a compressing flow probably pushes it there faster than the mobility "
                "can carry it away, and then there is no solution. Let the load fall off as the end comes near, or use "
                "a mobility that does not vanish there."
            )
