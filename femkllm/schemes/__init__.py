"""Discretisations in time, one a file. A scheme sees only the system's solve, energy and norms."""

from femkllm.schemes.adaptive import AdaptiveBDF2
from femkllm.schemes.base import Scheme, Stepper
from femkllm.schemes.bdf2 import BDF2
from femkllm.schemes.euler import StabilizedEuler
from femkllm.schemes.implicit import ImplicitBDF

DEFAULT_SCHEME = ImplicitBDF

__all__ = ["BDF2", "DEFAULT_SCHEME", "AdaptiveBDF2", "ImplicitBDF", "Scheme", "StabilizedEuler", "Stepper"]
