"""The keys of a case file and their types. The ranges of the values are the API's to check."""

import math
import re
from typing import Annotated, Any, ClassVar, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from femkllm import _checks
from femkllm.errors import InputError
from femkllm.linalg.choice import SOLVERS


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _plain(name: Any) -> str:
    return re.sub(r"[\s_–-]", "", str(name).lower())


def one_of(*names: str) -> BeforeValidator:
    """Accept the names in any letter case, with or without their hyphens."""

    def known(value: Any) -> str:
        for name in names:
            if _plain(name) == _plain(value):
                return name
        raise ValueError(f"must be one of {', '.join(names)}.{_checks.suggestion(str(value), names)}")

    return BeforeValidator(known)


Number = Annotated[float, BeforeValidator(_no_truth_value)]
Count = Annotated[int, BeforeValidator(_no_truth_value)]
Numbers = Annotated[list[Number], BeforeValidator(_listed)]
Names = Annotated[list[str], BeforeValidator(_listed)]


class Table(BaseModel):
    """A table whose keys may be in any letter case.

    `variants` lists, for each value of the key `selector`, the keys that it needs and those that it allows.
    """

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)
    selector: ClassVar[str] = "type"
    variants: ClassVar[dict[str, tuple[str, str]]] = {}

    @model_validator(mode="before")
    @classmethod
    def _spell_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        spelling = {key.lower(): key for key in cls.model_fields}
        spelled = {spelling.get(key.lower().replace("-", "_"), key): value for key, value in data.items()}
        if len(spelled) < len(data):
            raise ValueError(f"has one key twice, in different spellings, among {', '.join(data)}.")
        return spelled

    @model_validator(mode="after")
    def _check_variant(self) -> Self:
        if self.variants:
            kind = getattr(self, self.selector)
            needed, allowed = (keys.split() for keys in self.variants[kind])
            if missing := [key for key in needed if key not in self.model_fields_set]:
                raise ValueError(f".{missing[0]} is missing: {kind} needs {', '.join(needed)}.")
            if extra := sorted(self.model_fields_set & self.foreign_keys(kind)):
                takes = ", ".join(needed + allowed) or "nothing"
                raise ValueError(f".{extra[0]} does not apply to {kind}, which takes {takes}.")
        return self

    @classmethod
    def foreign_keys(cls, kind: Any) -> set[str]:
        """Return the keys that other variants take, and this one does not."""
        keys = {_plain(name): set(" ".join(lists).split()) for name, lists in cls.variants.items()}
        return set().union(*keys.values()) - keys.get(_plain(kind), set())

    def arguments(self) -> dict[str, Any]:
        """Return the given keys of the chosen variant, which are the API's arguments."""
        keys = " ".join(self.variants[getattr(self, self.selector)]).split()
        return {key: getattr(self, key) for key in keys if key in self.model_fields_set}


class PotentialTable(Table):
    variants = {
        "double-well": ("", ""),
        "flory-huggins": ("theta zeta", ""),
        "polynomial": ("coefficients interval", ""),
    }
    type: Annotated[str, one_of(*variants)] = "double-well"
    theta: Number | None = None
    zeta: Number | None = None
    coefficients: Numbers | None = None
    interval: Numbers | None = None


NamedPotential = Annotated[
    PotentialTable, BeforeValidator(lambda value: {"type": value} if isinstance(value, str) else value)
]


class MeshTable(Table):
    selector = "shape"
    variants = {
        "file": ("file", "weld"),
        "rectangle": ("size cells", ""),
        "box": ("size cells", ""),
        "disk": ("", "radius h center"),
        "annulus": ("", "inner outer h center"),
        "ball": ("", "radius h center"),
        "polygon": ("points", "h holes"),
    }
    shape: Annotated[str, one_of(*variants)] = "file"
    file: str | None = None
    weld: bool = False
    size: Numbers | None = None
    cells: Annotated[list[Count], BeforeValidator(_listed)] | None = None
    radius: Number | None = None
    inner: Number | None = None
    outer: Number | None = None
    h: Number | None = None
    center: Numbers | None = None
    points: list[Numbers] | None = None
    holes: list[list[Numbers]] | None = None
    refine: Count = 0
    boundaries: dict[str, str] = Field(default_factory=dict)
    periodic: Annotated[list[Annotated[str, BeforeValidator(_lower)]], BeforeValidator(_listed)] = Field(
        default_factory=list
    )
    mass: Annotated[str, one_of("lumped", "consistent")] | None = None


class ModelTable(Table):
    epsilon: Number
    potential: NamedPotential = Field(default_factory=PotentialTable)
    mobility: Number = 1.0


class WallTable(Table):
    variants = {
        "kllm": ("K delta", "kappa potential mobility beta on"),
        "allen-cahn": ("rate delta", "kappa potential on"),
        "contact-angle": ("degrees", "rate on"),
    }
    type: Annotated[str, one_of(*variants)] = "kllm"
    on: Names | None = None
    K: Number | None = None
    delta: Number | None = None
    kappa: Number | None = None
    potential: NamedPotential | None = None
    mobility: Number | None = None
    beta: Number | None = None
    rate: Number | None = None
    degrees: Number | None = None


class InitialTable(Table):
    formula: str | None = None
    random: Numbers | None = None
    seed: Annotated[Count, Field(ge=0)] = 0
    file: str | None = None
    field: str = "phi"

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        given = [key for key in ("formula", "random", "file") if key in self.model_fields_set]
        if len(given) != 1:
            raise ValueError(f"needs exactly one of formula, random and file, but has {' and '.join(given) or 'none'}.")
        return self


Duration = Annotated[Number, Field(gt=0, lt=math.inf)]


class TimeTable(Table):
    end: Duration
    scheme: Annotated[str, one_of("adaptive-bdf2", "bdf2", "stabilized-euler")] = "adaptive-bdf2"
    dt: Number | None = None
    tol: Number | None = None
    s1: Number | None = None
    s2: Number | None = None
    steady_rate: Annotated[Number, Field(ge=0, lt=math.inf)] | None = None


class OutputTable(Table):
    every: Duration | None = None
    at: Numbers | None = None
    checkpoint_seconds: Annotated[Number, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _check_one_schedule(self) -> Self:
        if self.every is not None and self.at is not None:
            raise ValueError("has both every and at. Keep one.")
        return self


class Case(Table):
    backend: Annotated[str, one_of("fem", "fdm")] = "fem"
    solver: Annotated[str, one_of(*SOLVERS)] = "auto"
    mesh: MeshTable
    model: ModelTable
    wall: Annotated[list[WallTable], BeforeValidator(_listed)] = Field(default_factory=list)
    initial: InitialTable
    time: TimeTable
    output: OutputTable = Field(default_factory=OutputTable)


class Continuation(Table):
    """The part of a case that `resume` can change."""

    time: TimeTable
    output: OutputTable = Field(default_factory=OutputTable)


TABLES: dict[str, type[Table]] = {
    "": Case,
    "mesh": MeshTable,
    "model": ModelTable,
    "wall": WallTable,
    "initial": InitialTable,
    "time": TimeTable,
    "output": OutputTable,
    "potential": PotentialTable,
}
# Keys that people bring from the literature or from the Python API.
SYNONYMS = {
    "l": "K",
    "t_end": "end",
    "tau": "dt",
    "save_at": "at",
    "angle": "degrees",
    "eps": "epsilon",
    "path": "file",
}


T = TypeVar("T", bound=Table)


def validate(kind: type[T], data: dict[str, Any]) -> T:
    """Return the checked table, or raise one `InputError` that lists every fault by its key."""
    try:
        return kind.model_validate(data)
    except ValidationError as error:
        several_walls = any(key.lower() == "wall" and isinstance(value, list) for key, value in data.items())
        # A misspelt key is also a missing one, and its suggestion is the more useful message.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError("\n".join(_explain(fault, several_walls) for fault in faults[:10])) from None


def _explain(fault: Any, several_walls: bool) -> str:
    path = [part for k, part in enumerate(fault["loc"]) if isinstance(part, str) or (k == 1 and several_walls)]
    key, value = ".".join(map(str, path)), fault["input"]
    if fault["type"] == "missing":
        return f"{key} is missing."
    if fault["type"] == "extra_forbidden":
        *tables, word = ("", *(part for part in path if isinstance(part, str)))
        known = TABLES[tables[-1]].model_fields
        homes = [name for name, table in TABLES.items() if word in table.model_fields]
        hint = _checks.suggestion(SYNONYMS.get(word.lower(), word), known)
        if homes and not hint:
            hint = f" It belongs {f'under [{homes[0]}]' if homes[0] else 'at the top, before the first table'}."
        return f"{key} is not a known key.{hint} Known here: {', '.join(known)}."
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if isinstance(value, dict) and fault["type"] == "value_error":
        return f"{key}{'' if message.startswith('.') else ' '}{message}".strip()
    if fault["type"] == "model_type":
        message = f"must be a table, like [{key}]"
    comma = " Write decimals with a point." if isinstance(value, str) and re.search(r"\d,\d", value) else ""
    return f"{key} = {value!r:.60} {message.rstrip('.')}{'' if message.endswith('?') else '.'}{comma}"
