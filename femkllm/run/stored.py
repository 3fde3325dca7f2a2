"""Reading what a run has stored."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from femkllm._support import checks
from femkllm._support.errors import FemkllmError, InputError
from femkllm._support.types import PathLike
from femkllm.output import checkpoint
from femkllm.output.checkpoint import Checkpoint
from femkllm.output.description import describe, difference, rebuild, rebuild_space
from femkllm.output.folder import Folder, Plan
from femkllm.output.frames import StoredFrames
from femkllm.output.result import Result
from femkllm.physics.model import Model
from femkllm.run.driver import Driver


def restore(path: Path, model: Model | None) -> tuple[Driver, Folder]:
    """Return the run of an output folder as of its last checkpoint, and the folder to go on writing to."""
    stamp, saved = checkpoint.stamp(path), Checkpoint.read(path)
    header = saved.header
    if model is not None and (change := difference(header["model"], describe(model), "model")):
        raise InputError(
            f"This is not the model of the run in {path}: {change}. To change the model, start a new run "
            "from load(folder).phi."
        )
    with _distrusting(path):
        driver = Driver.restored(
            model or rebuild(header["model"], "model"),
            rebuild_space(header["space"], saved.arrays),
            rebuild(header["scheme"], "scheme"),
            header["simulation"],
            saved.arrays,
        )
        return driver, Folder(path.resolve(), Plan(**header["output"]), stamp=stamp)


def load(folder: PathLike) -> Result:
    """Return the run in an output folder as of its last checkpoint. Its snapshots are the frames, read on demand."""
    path = checks.path("folder", folder)
    saved = Checkpoint.read(path)
    header, arrays = saved.header, saved.arrays
    with _distrusting(path):
        space = rebuild_space(header["space"], arrays)
        phi, wall_nodes = arrays["phi"][space.dof_of_node], arrays["wall_nodes"]
        return Result(
            *(header["simulation"]["t"], phi, arrays["mu"], phi[wall_nodes], arrays["mu_surface"], wall_nodes),
            snapshots=StoredFrames(path, header["output"]["frames"], wall_nodes),
            history=dict(zip(header["columns"], arrays["history"].T.copy(), strict=True)),
            stats=header["simulation"]["stats"],
            space=space,
            _wall_facets=arrays["wall_facets"],
        )


@contextmanager
def _distrusting(folder: Path) -> Iterator[None]:
    """Blame the checkpoint if its contents do not fit together."""
    try:
        yield
    except FemkllmError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise checkpoint.damaged(folder, error) from error
