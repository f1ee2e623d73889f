"""The MPS format, free or fixed.

HiGHS skips or misreads much that is unusual in an MPS file, and names no lines. So each line is checked
here, and HiGHS is given the same model in the plainest spelling, with rows R0, R1, ... and columns C0, ....
"""

import math
import re

from jaxmp.lp.reader import INFINITE, SMALLEST, not_continuous, not_supported, read_model, too_small
from jaxmp.problem import Problem

_PULP_MAXIMIZE = "*SENSE:Maximize"  # PuLP records the sense in this comment, and nowhere else
COMMENT = re.compile(rf"^(?!{re.escape(_PULP_MAXIMIZE)})\*.*| \$ .*", re.MULTILINE)

_NUMBER = re.compile(
    r"[+-]?(?:(\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII
)
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_SETTINGS = ("NAME", "OBJSENSE", "OBJSENS", "OBJNAME")  # their value may be on the heading's line
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_SECTIONS = (*_SETTINGS, "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", *_QUADRATIC, "ENDATA")
_UNSUPPORTED = {
    "QCMATRIX": "a quadratic constraint",
    "CSECTION": "a conic constraint",
    "SOS": "an SOS constraint",
    "SETS": "an SOS constraint",
    "INDICATORS": "an indicator constraint",
}
_SENSES = {stem + end: stem for stem in ("MIN", "MAX") for end in ("", "IMIZE", "IMISE", "IMUM")}
_BOUND_SIDES = {"LO": "L", "MI": "L", "UP": "U", "PL": "U", "FX": "LU", "FR": "LU"}
_DISCRETE = {
    "BV": "a binary",
    "LI": "an integer",
    "UI": "an integer",
    "SC": "a semi-continuous",
    "SI": "a semi-integer",
}


class _BadLine(ValueError):
    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")
        self.line = line


def parse(text: str) -> Problem:
    try:
        model = _Restatement(text, fixed=False)
    except _BadLine as free:
        # Names with spaces need the fixed columns. The reading that gets further has the better complaint.
        try:
            model = _Restatement(text, fixed=True)
        except _BadLine as fixed:
            raise (fixed if fixed.line > free.line else free) from None
    return read_model(model.text(), ".mps").problem(list(model.columns), model.settings.get("NAME"))


class _Restatement:
    """One pass over the file, with a method for the lines of each section."""

    def __init__(self, text: str, fixed: bool) -> None:
        self.fixed = fixed
        self.section = ""
        self.default_sense = "MAX" if _PULP_MAXIMIZE in text else "MIN"
        self.settings: dict[str, str] = {}  # also the name of the one set in RHS, RANGES and BOUNDS
        self.objective: str | None = None
        self.rows: dict[str, str | None] = {}  # the new names; None for a free row, which restricts nothing
        self.sides: dict[str, str] = {}  # the sides from which each row is limited
        self.columns: dict[str, int] = {}
        self.entries: list[list[str]] = []  # by column, since HiGHS splits a column that is interrupted
        self.lines: dict[str, list[str]] = {"ROWS": [], "RHS": [], "RANGES": [], "BOUNDS": []}
        self.hessian: dict[tuple[int, int], float] = {}
        self.seen: set[tuple[str, ...]] = set()
        self.negative_upper: dict[str, int] = {}
        self.marker: str | None = None
        for self.line, line in enumerate(text.rstrip().split("\n"), 1):
            try:
                self._take(line)
            except ValueError as error:
                raise _BadLine(self.line, error) from None
        if self.section != "ENDATA":
            raise _BadLine(self.line, "the file ends without ENDATA, so it may be cut short")
        for name, number in self.negative_upper.items():
            if ("BOUNDS", name, "L") not in self.seen:
                cause = f"{name} has a negative upper bound and no lower one, which solvers read differently"
                raise _BadLine(number, f"{cause}; add an MI or LO bound")

    def text(self) -> str:
        sense = _SENSES[self.settings.get("OBJSENSE", self.default_sense).upper()]
        lines = ["NAME", "OBJSENSE", f" {sense}", "ROWS", " N COST", *self.lines["ROWS"], "COLUMNS"]
        for index, entries in enumerate(self.entries):
            lines += entries or [f" C{index} COST 0"]
        for section in ("RHS", "RANGES", "BOUNDS"):
            lines += [section, *self.lines[section]]
        if self.hessian:
            lines += ["QMATRIX" if self.settings["Q"] == "QMATRIX" else "QUADOBJ"]
            lines += [f" C{i} C{j} {value!r}" for (i, j), value in self.hessian.items()]
        return "\n".join([*lines, "ENDATA", ""])

    def _take(self, line: str) -> None:
        words = line.split()
        if not words or words[0] in ("*", _PULP_MAXIMIZE):  # the comments that are left
            return
        if self.section == "ENDATA":
            raise ValueError("there is more text after ENDATA; remove it, or move ENDATA to the end")
        if self._is_heading(line, words):
            self._heading(words[0].upper(), line.strip()[len(words[0]) :].strip())
        elif self.section in _SETTINGS:
            self._setting(line.strip())
        elif self.section in _UNSUPPORTED:
            raise ValueError(not_supported(repr(" ".join(words)), _UNSUPPORTED[self.section]))
        elif not self.section or (len(words) == 1 and not line[0].isspace()):
            raise ValueError(f"{words[0]!r:.60} is not a section that jaxmp knows, such as ROWS or COLUMNS")
        else:
            read = {"ROWS": self._row, "COLUMNS": self._column, "BOUNDS": self._bound}.get(self.section)
            read = read or (self._quadratic if self.section in _QUADRATIC else self._side)
            read(_fixed_fields(line) if self.fixed else words)

    def _is_heading(self, line: str, words: list[str]) -> bool:
        """Free MPS lets headings be indented and data not, and a set is often called RHS."""
        word = words[0].upper()
        if word not in _SECTIONS and word not in _UNSUPPORTED:
            return False
        if self.section in ("", *_SETTINGS):
            return True
        return len(words) == 1 or (
            word in ("OBJSENSE", "QSECTION", *_UNSUPPORTED) and line.startswith(words[0])
        )

    def _heading(self, section: str, rest: str) -> None:
        if self.section == "OBJSENSE" and self.section not in self.settings:
            raise ValueError("OBJSENSE has no value; give MIN or MAX before this line")
        self.section = "OBJSENSE" if section == "OBJSENS" else section
        if section == "QSECTION" and rest and rest != self.objective:
            self._row_name(rest)
            section = "QCMATRIX"
        if section in _UNSUPPORTED and rest:
            raise ValueError(not_supported(rest, _UNSUPPORTED[section]))
        if section in _QUADRATIC:
            self._once(("Q",), "the quadratic objective")
            self.settings["Q"] = section
        elif section in _SETTINGS and rest:
            self._setting(rest)
        elif rest:
            raise ValueError(f"{section} must be alone on its line")
        if section == "ENDATA":
            self._finish()

    def _setting(self, value: str) -> None:
        self._once((self.section,), self.section)
        if self.section == "OBJSENSE" and value.upper() not in _SENSES:
            raise ValueError(f"OBJSENSE must be MIN or MAX, but it is {value!r:.60}")
        if self.section == "OBJNAME" and self.rows:
            raise ValueError("OBJNAME must come before ROWS")
        self.settings[self.section] = value

    def _row(self, fields: list[str]) -> None:
        if len(fields) != 2 or fields[0].upper() not in ("N", "L", "G", "E"):
            raise ValueError("a line of ROWS must be N, L, G or E, and a name")
        kind, name = fields[0].upper(), fields[1]
        self._once(("ROWS", name), f"row {name}")
        if kind != "N":
            self.rows[name], self.sides[name] = f"R{len(self.rows)}", {"L": "U", "G": "L", "E": "LU"}[kind]
            self.lines["ROWS"].append(f" {kind} {self.rows[name]}")
        elif self.settings.get("OBJNAME", name) != name:
            self.rows[name] = None
        elif self.objective is None:
            self.objective, self.rows[name] = name, "COST"
        else:
            raise ValueError(
                f"{self.objective} and {name} are both N rows, and only one can be the objective; "
                "remove the other, or name the objective under OBJNAME"
            )

    def _column(self, fields: list[str]) -> None:
        if "'MARKER'" in fields[1:]:
            markers = {"'INTORG'": "an integer", "'SOSORG'": "an SOS", "'INTEND'": None, "'SOSEND'": None}
            if fields[-1] not in markers:
                raise ValueError(f"the marker {fields[-1]:.60} is unknown")
            self.marker = markers[fields[-1]]
            return
        if len(fields) not in (3, 5):
            raise ValueError("a line of COLUMNS must be a column, and one or two pairs of a row and a number")
        name = fields[0]
        if self.marker:
            raise ValueError(not_continuous(name, self.marker))
        index = self.columns.setdefault(name, len(self.columns))
        if index == len(self.entries):
            self.entries.append([])
        for row, word in zip(fields[1::2], fields[2::2], strict=True):
            target = self._row_name(row)
            self._once(("COLUMNS", name, row), f"the entry of {name} in row {row}")
            value = _coefficient(word, kept=target in (None, "COST"))
            if target:
                self.entries[index].append(f" C{index} {target} {value!r}")

    def _side(self, fields: list[str]) -> None:
        if not 2 <= len(fields) <= 5:
            raise ValueError(
                f"a line of {self.section} must be a set, and one or two pairs of a row and a number"
            )
        if len(fields) % 2:
            self._set(fields.pop(0))
        for row, word in zip(fields[::2], fields[1::2], strict=True):
            target = self._row_name(row)
            self._once((self.section, row), f"the {self.section} value of {row}")
            if self.section == "RANGES" and target in (None, "COST"):
                raise ValueError(f"{row} is an N row, so it cannot have a range")
            sides = self.sides.get(row, "") if self.section == "RHS" else ""
            value = _coefficient(word, kept=True) if target == "COST" else _limit(word, row, sides)
            if target:
                self.lines[self.section].append(f" SET {target} {value!r}")

    def _bound(self, fields: list[str]) -> None:
        kind, *rest = fields or [""]
        kind = kind.upper()
        if kind in _DISCRETE and rest:
            name = next((word for word in rest[1::-1] if word in self.columns), rest[-1])
            raise ValueError(not_continuous(name, _DISCRETE[kind]))
        if kind not in _BOUND_SIDES:
            raise ValueError(f"the bound type {kind!r:.60} is not one of {', '.join(_BOUND_SIDES)}")
        valued = kind in ("LO", "UP", "FX")
        # Some writers put a number after FR, MI and PL too, where it means nothing.
        word = rest.pop() if len(rest) == 3 or (valued and len(rest) == 2) else ""
        if len(rest) not in (1, 2) or (valued and not word):
            raise ValueError(
                "a line of BOUNDS must be a type, a set, a column and, for LO, UP or FX, a number"
            )
        name = rest.pop()
        if rest:
            self._set(rest[0])
        index = self._column_index(name)
        value = _limit(word or "0", name, _BOUND_SIDES[kind] if valued else "")
        for side in _BOUND_SIDES[kind]:
            self._once(("BOUNDS", name, side), f"the {'lower' if side == 'L' else 'upper'} bound of {name}")
        if kind == "UP" and value < 0:
            self.negative_upper[name] = self.line
        self.lines["BOUNDS"].append(f" {kind} SET C{index}" + (f" {value!r}" if valued else ""))

    def _quadratic(self, fields: list[str]) -> None:
        if len(fields) not in (3, 5):
            raise ValueError(f"a line of {self.section} must be two columns and a number")
        for other, word in zip(fields[1::2], fields[2::2], strict=True):
            i, j = self._column_index(fields[0]), self._column_index(other)
            if (i, j) in self.hessian:
                raise ValueError(f"the entry of {fields[0]} and {other} is given twice")
            if (j, i) in self.hessian and self.section != "QMATRIX":
                raise ValueError(
                    f"{self.section} takes one triangle, but {fields[0]} and {other} appear in both orders; "
                    "if the whole matrix is listed, call the section QMATRIX"
                )
            self.hessian[i, j] = _coefficient(word, kept=False)

    def _finish(self) -> None:
        if self.objective is None and "OBJNAME" in self.settings:
            raise ValueError(f"OBJNAME is {self.settings['OBJNAME']}, but no N row has that name")
        if self.settings.get("Q") == "QMATRIX":
            for (i, j), value in self.hessian.items():
                if self.hessian.get((j, i), 0) != value:
                    names = list(self.columns)
                    raise ValueError(
                        f"QMATRIX must be symmetric, but its entries for {names[i]} and {names[j]} differ; "
                        "if only one triangle is listed, call the section QUADOBJ"
                    )

    def _row_name(self, name: str) -> str | None:
        if name not in self.rows:
            raise ValueError(f"the row {name!r:.60} is not declared in ROWS")
        return self.rows[name]

    def _column_index(self, name: str) -> int:
        if name not in self.columns:
            raise ValueError(f"the column {name!r:.60} is not declared in COLUMNS")
        return self.columns[name]

    def _set(self, name: str) -> None:
        if (first := self.settings.setdefault(self.section, name)) != name:
            raise ValueError(f"{self.section} has two sets, {first:.60} and {name:.60}; keep one")

    def _once(self, key: tuple[str, ...], what: str) -> None:
        if key in self.seen:
            raise ValueError(f"{what} is given twice")
        self.seen.add(key)


def _fixed_fields(line: str) -> list[str]:
    fields = [line[start:end].strip() for start, end in _FIXED_FIELDS]
    if "".join("".join(fields).split()) != "".join(line.split()):
        raise ValueError("there is text outside the columns of fixed MPS, which names with spaces need")
    return [field for field in fields if field]


def _number(word: str) -> float:
    match = _NUMBER.fullmatch(word)
    if not match:
        raise ValueError(f"expected a number, but found {word!r:.60}")
    value = float(word.lower().replace("d", "e"))  # Fortran writes 1D2
    if value == 0 and match[1].strip("0."):
        raise ValueError(f"{word:.60} is outside the range of float64")
    return value


def _limit(word: str, name: str, sides: str) -> float:
    """A limit on `name` from below (L), from above (U) or both."""
    value = _number(word)
    if abs(value) < INFINITE:
        return value
    if ("L" if value > 0 else "U") in sides:
        raise ValueError(
            f"{name} cannot reach {word:.60}, since a limit of size {INFINITE:g} or more is infinite"
        )
    return math.copysign(math.inf, value)


def _coefficient(word: str, kept: bool) -> float:
    """A finite number. `kept` says that it goes where HiGHS keeps the smallest too."""
    value = _number(word)
    if math.isinf(value):
        raise ValueError(f"a coefficient must be finite, but this one is {word:.60}")
    if not kept and 0 < abs(value) <= SMALLEST:
        raise ValueError(too_small(word))
    return value
