"""What the parsers of this package share: text, streams of numbers, and node labels."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from femkllm._support.errors import MeshError
from femkllm._support.text import decode
from femkllm._support.types import Floats, Ints
from femkllm.mesh.raw import RawMesh

FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")
LAST = -7.654321e-287


def damaged(cause: str) -> MeshError:
    """Return the error for a file that contradicts itself or its format. One that is merely not understood is not."""
    return MeshError(f"the file is cut short or damaged: {cause}. Copy or export it again.")


def read_text(path: Path) -> str:
    return decode(path.read_bytes())


@contextmanager
def open_hdf(path: Path) -> Iterator[Any]:
    """Open an HDF5 file. Given its path, the library would lock it, which some clusters' file systems refuse."""
    import h5py

    with path.open("rb") as stream:
        try:
            file = h5py.File(stream, "r")
        except OSError as error:
            if "truncated" in str(error):
                raise damaged(f"{path.name} is shorter than its header says") from error
            raise
        with file:
            yield file


def refuse_if_cut(raw: RawMesh, text: str) -> None:
    """For a format with no counts and no end mark: an open last line and nodes without cells give a cut away."""
    if re.search(r"\n[f\d\s,/]*[\d,/][ \t]*\Z", text[-300:]) and not text.endswith("\n") and raw.blocks:
        unused = len(raw.points) - len(np.unique(np.concatenate([block.corners.ravel() for block in raw.blocks])))
        if unused > 0 and not any(block.higher_order for block in raw.blocks):
            raise damaged(f"it ends in the middle of a line, and {unused} nodes are in no cell")


def whole(values: Any, what: str) -> Ints:
    values = np.asarray(values)
    if values.dtype.kind == "f" and not np.all((np.abs(values) < 2**53) & (values == np.floor(values))):
        raise damaged(f"{what} has a fraction where a whole number belongs")
    return values.astype(np.int64)


def table(what: str, lines: list[str], count: int, columns: int) -> Floats:
    """Return the first `columns` numbers of each of the `count` lines that a header announced."""
    if not 0 <= count <= len(lines):
        raise damaged(f"its header claims {count:,} {what}, but only {len(lines):,} lines follow")
    if not count:
        return np.zeros((0, columns))
    try:
        return np.loadtxt(lines[:count], usecols=range(columns), ndmin=2)
    except ValueError as error:
        raise damaged(f"the table of {what} is incomplete ({error})") from None


def edge_ends(points: Floats, nodes: Ints) -> Ints:
    """Return the ends of edges. Programs disagree on where a middle node is listed, so the farthest two are taken."""
    if nodes.shape[1] != 3:
        return nodes[:, :2]
    pairs = nodes[:, [(0, 2), (0, 1), (1, 2)]]
    lengths = np.abs(points[pairs[..., 0]] - points[pairs[..., 1]]).clip(0, 1e70)
    return pairs[np.arange(len(nodes)), np.linalg.norm(lengths, axis=2).argmax(axis=1)]


def _parsed(what: str, text: bytes) -> Floats:
    # Before 2.3, NumPy stops at bad text with only a warning. Then a last number of our own does not arrive.
    try:
        values = np.fromstring(text.translate(FORTRAN_EXPONENTS) + b" %r" % LAST, sep=" ")
    except (ValueError, DeprecationWarning):
        values = np.zeros(0)
    if not len(values) or values[-1] != LAST:
        raise damaged(f"{what} has text where a number belongs")
    return values[:-1]


class Numbers:
    """The numbers of one part of a file, taken in turn. Nothing is allocated on a header's word alone."""

    def __init__(self, what: str, data: bytes | str, byte_order: str | None = None) -> None:
        """`data` is text, unless a `byte_order` ("<" or ">") is given."""
        self.what, self._byte_order, self._position = what, byte_order, 0
        self._data: Any = data
        if byte_order is None:
            self._data = _parsed(what, data if isinstance(data, bytes) else data.encode())

    def _take(self, count: int, kind: Any) -> Any:
        kind = np.dtype(kind)
        length = count * (kind.itemsize if self._byte_order else 1)
        start, self._position = self._position, self._position + length
        if count < 0 or self._position > len(self._data):
            raise damaged(f"{self.what} ends where {count:,} more numbers are due, more than the file holds")
        if self._byte_order:
            return np.frombuffer(self._data, kind.newbyteorder(self._byte_order), count, start)
        return self._data[start : self._position]

    def floats(self, count: int) -> Floats:
        return self._take(count, "f8").astype(float)

    def ints(self, count: int, kind: str = "i4") -> Ints:
        return whole(self._take(count, kind), self.what)

    def count(self, kind: str = "i4") -> int:
        return int(self.ints(1, kind)[0])

    def labelled_points(self, count: int, spare: int = 0) -> tuple[Ints, Floats]:
        """Take `count` rows of a label, three coordinates, and `spare` more numbers."""
        if self._byte_order:
            rows = self._take(count, [("label", "i4"), ("point", "f8", 3 + spare)])
            return rows["label"].astype(np.int64), rows["point"][:, :3].astype(float)
        rows = self.floats((4 + spare) * count).reshape(count, 4 + spare)
        return whole(rows[:, 0], self.what), rows[:, 1:4]

    def remaining_ints(self) -> Ints:
        return self.ints((len(self._data) - self._position) // (4 if self._byte_order else 1))

    def remaining_floats(self) -> Floats:
        return self.floats(len(self._data) - self._position)

    def finish(self) -> None:
        rest = self._data[self._position :]
        if len(rest.strip() if self._byte_order else rest):
            raise damaged(f"{self.what} holds more than its header says")


class NodeLabels:
    """Turns a file's node labels, which may have gaps and any order, into places from 0."""

    def __init__(self, labels: Ints) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        twice = self._sorted[1:][np.diff(self._sorted) == 0]
        if twice.size:
            raise damaged(f"the node {twice[0]} is defined twice")
        if not len(labels):
            raise MeshError("the file has no nodes. Mesh the geometry, and save it again.")

    def places(self, labels: Ints, *, strict: bool = True) -> Ints:
        """Return the places of `labels`. Unknown ones are an error, or else −1."""
        if self._sorted[-1] - self._sorted[0] == len(self._sorted) - 1:
            found = labels - self._sorted[0]
        else:
            found = np.searchsorted(self._sorted, labels)
        found = found.clip(0, len(self._sorted) - 1)
        known = self._sorted[found] == labels
        if strict and not known.all():
            raise damaged(f"a cell has the node {labels[~known][0]}, which is not defined")
        return np.where(known, self._order[found], -1)
