"""Initial data that are not a formula: seeded noise, or a field in a file."""

from pathlib import Path
from typing import Any

import numpy as np

import femkllm as fk
from femkllm._support import checks
from femkllm._support.errors import InputError
from femkllm._support.types import Floats
from femkllm.mesh import topology
from femkllm.output import checkpoint
from femkllm.output.frames import read_point_data


def random_field(bounds: Any, seed: int, size: int) -> Floats:
    low, high = checks.reals("random", bounds, 2)
    if not 0 <= high - low < np.inf:
        raise InputError(f"random must go from a lower to a higher value, not from {low:g} to {high:g}.")
    return np.random.default_rng(seed).uniform(low, high, size)


def field_from_file(path: Path, name: str, mesh: fk.Mesh, *, is_mesh_file: bool = False) -> Floats:
    """Return the field of an NPY, VTU or PVTU file, or the last φ of an output folder, at the mesh's nodes."""
    if not path.exists():
        raise InputError(f"file {path} does not exist. Paths are relative to the case file.")
    if path.suffix.lower() == ".npy":
        try:
            values = np.load(path, mmap_mode="r", allow_pickle=False)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(
                f"file {path} is not a NumPy array of numbers ({error}). Write it with np.save."
            ) from error
        return checks.field(f"file {path}", values, mesh.points)

    if path.is_dir() or path.name == checkpoint.NAME:
        run = fk.load(path if path.is_dir() else path.parent)
        points, fields = run.space.points, {"phi": run.phi}
    elif path.suffix.lower() in (".vtu", ".pvtu"):
        points, fields = read_point_data(path)
    else:
        raise InputError(f"file {path} must be a .npy, .vtu or .pvtu file, or the output folder of a run.")
    values = np.squeeze(fields[checks.choice("field", name, fields)])
    # A mesh that was turned into its plane has other coordinates than its file.
    nodes = mesh.original_nodes if is_mesh_file and mesh.original_nodes.min() >= 0 else _same_nodes(path, points, mesh)
    return checks.field(f"field {name!r}", values[nodes], mesh.points)


def _same_nodes(path: Path, points: Floats, mesh: fk.Mesh) -> Any:
    """Return the point of the file at each node of the mesh: their order may differ."""
    from scipy.spatial import KDTree

    theirs, ours = topology.in_space(points), topology.in_space(mesh.points)
    tolerance = 1e-6 * np.ptp(ours, axis=0).max()  # Single precision passes.
    if theirs.shape == ours.shape and np.abs(theirs - ours).max() <= tolerance:
        return slice(None)
    distances, nearest = KDTree(np.nan_to_num(theirs)).query(ours)
    if distances.max() > tolerance:
        raise InputError(
            f"file {path} is on another mesh: it has no point at {checks.position(mesh.points[distances.argmax()])}. "
            "Use the same mesh, or interpolate the field onto this one and save it as .npy."
        )
    return nearest
