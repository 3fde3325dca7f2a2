"""From the bytes of a case file, and from --set, to plain data."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from femkllm._text import decode
from femkllm.errors import InputError

LARGEST_FILE = 2**20
# Setting one key of a group drops the others, with the keys that belong to them.
ALTERNATIVES: dict[str, list[tuple[str, ...]]] = {
    "initial": [("formula",), ("random", "seed"), ("file", "field")],
    "output": [("every",), ("at",)],
    "mesh": [
        ("file", "weld"),
        ("shape", "size", "cells", "radius", "inner", "outer", "h", "center", "points", "holes"),
    ],
}
_COMMA_HINT = "Write decimals with a point, as in 0.02, not with a comma."


def read_case(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"The case file cannot be read: {error.strerror}. `femkllm init` writes a starter.") from error
    if len(data) > LARGEST_FILE:
        raise InputError("The file is over 1 MiB, so it is no case file. Give a TOML file; `femkllm init` writes one.")
    lines = [_forgiven(line) for line in decode(data).split("\n")]
    for number, line in enumerate(lines, 1):
        # This is valid TOML, but with twice as many numbers as its writer meant.
        if re.match(r"\s*(?!cells)\w+\s*=\s*\[\s*-?\d+,\d+(,\s+-?\d+,\d+)+\s*\]", line):
            raise InputError(f"line {number}: {line.strip()}\n{_COMMA_HINT}")
    try:
        return tomllib.loads("\n".join(lines))
    except (RecursionError, ValueError) as error:
        place = re.search(r"line (\d+)", str(error))
        number = int(place[1]) if place else len(lines)
        line = lines[number - 1].strip()
        raise InputError(
            f"line {number}: {line:.100}\nThis is not valid TOML: {error}. {_hint(line)}".strip()
        ) from None


def _forgiven(line: str) -> str:
    """Mend what has only one meaning: Windows paths, capitals in inf, true and false, and no-break spaces."""
    line = re.sub(r'(?i)^(\s*file\s*=\s*")([^"]*)', lambda m: m[1] + re.sub(r"\\+(?!u[0-9a-fA-F]{4})", "/", m[2]), line)
    if not re.search("[\"']", line.partition("#")[0]):
        line = line.replace("\xa0", " ")
    return re.sub(r"(?i)^(\s*\w+\s*=\s*)(inf|true|false)(?:inity)?\b", lambda m: m[1] + m[2].lower(), line)


def _hint(line: str) -> str:
    if re.search(r"\d,\d", line):
        return _COMMA_HINT
    if re.search("[“”„‘’]", line):
        return 'Use straight quotes (").'
    if re.search(r"=\s*-?(\.\d|\d+\.(?!\d))", line):
        return "A decimal point needs a digit on each side, as in 0.5 or 1.0."
    return "Text goes in quotes." if re.search(r"=\s*[A-Za-z]", line) else ""


def apply_settings(case: dict[str, Any], settings: Iterable[str]) -> None:
    """Apply settings such as wall.K=0.1 or wall.1.on=top. A value that is not TOML is text."""
    for setting in settings:
        key, equals, text = setting.partition("=")
        path = re.findall(r"[^.\[\]\s]+", key)
        if not equals or not path:
            raise InputError(f"--set {setting} must have the form key=value, as in --set wall.K=0.1.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (RecursionError, ValueError):
            value = text.strip()
        table: Any = case
        for part in path[:-1]:
            table = _inside(table, part, setting)
        table = _only(table, setting)
        for group in ALTERNATIVES.get(path[0].lower(), []) if len(path) == 2 else []:
            if path[1].lower() == group[0]:
                rivals = {rival for other in ALTERNATIVES[path[0].lower()] if other is not group for rival in other}
                for name in [name for name in table if name.lower() in rivals]:
                    del table[name]
        table[_spelled(table, path[-1])] = value


def _inside(table: Any, part: str, setting: str) -> Any:
    if part.isdecimal():
        items = table if isinstance(table, list) else [table]
        if int(part) >= len(items):
            raise InputError(f"--set {setting}: there is no entry {part}; they count from 0 to {len(items) - 1}.")
        return items[int(part)]
    table = _only(table, setting)
    key = _spelled(table, part)
    if key.lower() == "potential" and isinstance(table.get(key), str):
        table[key] = {"type": table[key]}
    return table.setdefault(key, {})


def _only(table: Any, setting: str) -> dict[str, Any]:
    """Return a table, or the only one in a list."""
    if isinstance(table, list) and len(table) > 1 and isinstance(table[0], dict):
        raise InputError(f"--set {setting}: there are {len(table)} walls. Say which, from 0, as in wall.0.K=0.1.")
    table = table[0] if isinstance(table, list) and len(table) == 1 else table
    if not isinstance(table, dict):
        raise InputError(f"--set {setting}: {table!r:.60} is a value, and has no keys. Set it as a whole.")
    return table


def _spelled(table: dict[str, Any], key: str) -> str:
    return next((name for name in table if name.lower() == key.lower()), key)
