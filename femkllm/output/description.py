"""Models, schemes and spaces as plain data, for checkpoints. The keys are the public argument names."""

import dataclasses
from typing import Any

from femkllm._types import Ints
from femkllm.errors import InputError
from femkllm.mesh import Mesh
from femkllm.mesh.cleaning import CleanMesh
from femkllm.model import Model
from femkllm.potentials import DoubleWell, FloryHuggins, Polynomial
from femkllm.schemes import BDF2, AdaptiveBDF2, StabilizedEuler
from femkllm.spaces import FDM, FEM, Space
from femkllm.walls import KLLM, AllenCahn, ContactAngle

_KINDS = {
    kind.__name__: kind
    for kind in (
        *(Model, KLLM, AllenCahn, ContactAngle, DoubleWell, FloryHuggins, Polynomial),
        *(StabilizedEuler, BDF2, AdaptiveBDF2),
    )
}


def describe(value: Any) -> Any:
    """Return parameters as JSON data. Of a user's function, only the fact that there is one remains."""
    if isinstance(value, tuple):
        return [describe(item) for item in value]
    if isinstance(value, DoubleWell):
        return {"type": "DoubleWell"}
    if dataclasses.is_dataclass(value):
        fields = {field.name: describe(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"type": type(value).__name__, **fields}
    return {"type": "function"} if callable(value) else value


def rebuild(data: Any, name: str) -> Any:
    """Undo `describe`."""
    if isinstance(data, list):
        return [rebuild(item, name) for item in data]
    if not isinstance(data, dict):
        return data
    if data["type"] not in _KINDS:
        raise InputError(
            f"The run's {name} is your own Python code, which a checkpoint cannot hold. Pass the model in again: "
            "Simulation.resume(folder, model=model)."
        )
    arguments = {key: rebuild(value, f"{name}.{key}") for key, value in data.items() if key != "type"}
    return _KINDS[data["type"]](**arguments)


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
    periodic = list(space.periodic)
    if isinstance(space, FDM):
        return {"type": "FDM", "size": space.size, "cells": space.cells, "periodic": periodic}, {}
    assert isinstance(space, FEM)
    mesh = space.mesh
    arrays = {name: getattr(mesh, name) for name in ("points", "cells", "boundary_facets", "original_nodes")}
    arrays |= {f"boundary_{k}": facets for k, facets in enumerate(mesh.boundaries.values())}
    return {"type": "FEM", "mass": space.mass, "periodic": periodic, "boundaries": list(mesh.boundaries)}, arrays


def rebuild_space(data: dict[str, Any], arrays: dict[str, Any]) -> Space:
    if data["type"] == "FDM":
        return FDM(data["size"], data["cells"], periodic=data["periodic"])
    boundaries: dict[str, Ints] = {name: arrays[f"boundary_{k}"] for k, name in enumerate(data["boundaries"])}
    # The mesh is not cleaned again: that could reorder its facets, and so change the rounding.
    mesh = CleanMesh(arrays["points"], arrays["cells"], arrays["boundary_facets"], boundaries, arrays["original_nodes"])
    return FEM(Mesh._of(mesh), mass=data["mass"], periodic=data["periodic"])
