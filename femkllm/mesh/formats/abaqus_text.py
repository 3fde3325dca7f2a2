"""The text of an Abaqus input file: keywords, their options, and their tables."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from femkllm._support.errors import MeshError
from femkllm._support.types import Floats, Ints
from femkllm.mesh.formats.numbers import damaged, read_text, whole

DEEPEST_INCLUDE = 5
FULL_LINE = 16  # entries, after which an element goes on in the next line
# A comma at the end of a keyword line continues it, but people also leave one before the data.
CONTINUED = re.compile(r"(?i),[ \t]*\n(?=[ \t]*(?:[a-z][\w ]*=|(?:generate|internal|unsorted)[ \t]*(?:,|\n)))")


@dataclass(frozen=True)
class Section:
    """A keyword and the keys of its options, in lower case and without blanks, and the lines under it."""

    keyword: str
    options: dict[str, str]
    body: str

    @property
    def lines(self) -> list[str]:
        return [line for line in self.body.split("\n") if line.strip()]


def with_includes(path: Path, depth: int = 0) -> str:
    """Return the text without its comments, and with the files that it includes."""
    text = re.sub(r"^[ \t]*\*\*.*\n?", "", read_text(path), flags=re.MULTILINE)
    pattern = r"^[ \t]*\*include\s*,\s*input\s*=(.*)$"
    return re.sub(pattern, lambda match: _included(path, match[1], depth), text, flags=re.MULTILINE | re.IGNORECASE)


def _included(path: Path, name: str, depth: int) -> str:
    other = path.parent / name.strip(' \t,"').replace("\\", "/")
    if depth >= DEEPEST_INCLUDE or not other.is_file():
        raise MeshError(f"it includes {other.name}, which is missing or includes itself. Keep the files together.")
    return with_includes(other, depth + 1)


def sections(path: Path, text: str) -> list[Section]:
    found = []
    for section in re.split(r"^[ \t]*\*", text, flags=re.MULTILINE)[1:]:
        line, _, body = section.partition("\n")
        while CONTINUED.match(f"{line.rstrip()[-1:]}\n{body[:200]}"):
            more, _, body = body.partition("\n")
            line += more
        keyword, *words = entries(line) or [""]
        options = {_plain(key): value.strip(' \t"') for key, _, value in (word.partition("=") for word in words)}
        if "input" in options and _plain(keyword) in ("node", "element", "nset", "elset", "surface"):
            body = _included(path, options["input"], 0)
        found.append(Section(_plain(keyword), options, body))
    return found


def _plain(word: str) -> str:
    return "".join(word.lower().split())


def entries(text: str) -> list[str]:
    """Split at the commas and line ends outside quotes."""
    return [word.strip() for word in re.findall(r'(?:"[^"\n]*"|[^,\n])+', text) if word.strip()]


def _table(what: str, rows: list[str], columns: int) -> Floats:
    try:
        return np.loadtxt(rows, usecols=range(columns), ndmin=2, comments=None) if rows else np.zeros((0, columns))
    except ValueError as error:
        if any("<" in row for row in rows):
            raise MeshError(
                f"{what} uses *PARAMETER. Read the .pes file, in which Abaqus has put the values."
            ) from None
        raise damaged(f"a row of {what} is not {columns} numbers ({error})") from None


def number_rows(what: str, body: str, columns: int) -> Floats:
    """Return the first numbers of each line. Those that are blank or left out are 0."""
    text = re.sub(r"(?m)(^|,)[ \t]*(?=,)", r"\g<1>0", body.lower().replace("d", "e")).replace(",", " ")
    return _table(what, [line + " 0" * columns for line in text.split("\n") if line.strip()], columns)


def element_rows(section: Section, nodes: int, columns: int) -> Ints:
    """Return the first entries of each element, which has about `nodes` nodes and may take several lines."""
    # Some types may leave nodes out or add some, and gmsh gives others more than they have.
    least, variable = 1 + (21 if nodes == 27 else nodes), "V" in section.options["type"].upper()
    rows, row, count = [], "", 0
    for line in section.lines:
        entries_here = len(line.replace(",", " ").split())
        row, count = f"{row} {line}", count + entries_here
        full = entries_here >= FULL_LINE and (count != 1 + nodes or variable)
        if not line.rstrip().endswith(",") or (count >= least and not full):
            if count < least:
                raise damaged(f"the element {entries(row)[0]} of the type {section.options['type']} lacks nodes")
            rows.append(row.replace(",", " "))
            row, count = "", 0
    if count >= least:
        rows.append(row.replace(",", " "))
    elif count:
        raise damaged("*ELEMENT ends in the middle of an element")
    return whole(_table("*ELEMENT", rows, columns), "*ELEMENT")
