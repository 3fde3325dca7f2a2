"""What the parsers of this package share: text, streams of numbers, and node labels."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from femkllm._support.errors import MeshError
from femkllm._support.text import decode
from femkllm._support.types import Floats, Ints
from femkllm.mesh.raw import RawMesh


def damaged(cause: str) -> MeshError:
    return MeshError(f"the file is cut short or damaged: {cause}. Copy or export it again.")


def read_text(path: Path) -> str:
    return decode(path.read_bytes())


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


class Numbers:
    """The numbers of one part of a file, taken in turn. Nothing is allocated on a header's word alone."""

    def __init__(self, what: str, data: bytes | str, byte_order: str | None = None) -> None:
        """`data` is text, unless a `byte_order` ("<" or ">") is given."""
        self.what, self._byte_order, self._position = what, byte_order, 0
        self._data: Any = data
        if byte_order is None:
            try:
                self._data = np.fromstring(data, sep=" ") if data.strip() else np.zeros(0)
            except ValueError:
                raise damaged(f"{what} has text where a number belongs") from None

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

    def labelled_points(self, count: int) -> tuple[Ints, Floats]:
        """Take `count` rows of a label and three coordinates."""
        if self._byte_order:
            rows = self._take(count, [("label", "i4"), ("point", "f8", 3)])
            return rows["label"].astype(np.int64), rows["point"].astype(float)
        rows = self.floats(4 * count).reshape(count, 4)
        return whole(rows[:, 0], self.what), rows[:, 1:]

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
