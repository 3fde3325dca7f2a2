"""Models, schemes and spaces as plain data, for checkpoints. The keys are the public argument names."""

import dataclasses
from typing import Any

from femkllm._support.errors import InputError
from femkllm._support.parameters import DECLARED, arguments
from femkllm.spaces import SPACES, Space


def describe(value: Any) -> Any:
    """Return parameters as JSON data. Of a user's function, only the fact that there is one remains."""
    if isinstance(value, tuple):
        return [describe(item) for item in value]
    if dataclasses.is_dataclass(value):
        fields = {field.name: describe(getattr(value, field.name)) for field in arguments(value)}
        return {"type": type(value).__name__, **fields}
    return {"type": "function"} if callable(value) else value


def rebuild(data: Any, name: str) -> Any:
    """Undo `describe`."""
    if isinstance(data, list):
        return [rebuild(item, name) for item in data]
    if not isinstance(data, dict):
        return data
    if data["type"] not in DECLARED:
        raise InputError(
            f"The run's {name} is your own Python code, which a checkpoint cannot hold. Pass the model in again: "
            "Simulation.resume(folder, model=model)."
        )
    given = {key: rebuild(value, f"{name}.{key}") for key, value in data.items() if key != "type"}
    return DECLARED[data["type"]](**given)


def difference(stored: Any, given: Any, name: str) -> str | None:
    """Say where two descriptions first differ. A key that a later version added to `given` does not count."""
    if isinstance(stored, dict) and isinstance(given, dict):
        found = (difference(value, given.get(key), f"{name}.{key}") for key, value in stored.items())
    elif isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        found = (difference(a, b, f"{name}[{k}]") for k, (a, b) in enumerate(zip(stored, given, strict=True)))
    else:
        return None if stored == given else f"{name} was {stored!r:.80} and is now {given!r:.80}"
    return next(filter(None, found), None)


def describe_space(space: Space) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a space as JSON data and arrays."""
    data, arrays = space.stored()
    return {"type": next(name for name, kind in SPACES.items() if isinstance(space, kind)), **data}, arrays


def rebuild_space(data: dict[str, Any], arrays: dict[str, Any]) -> Space:
    return SPACES[data["type"]].from_stored(data, arrays)
