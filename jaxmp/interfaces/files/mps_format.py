"""The MPS format, free or fixed. What solvers read in different ways is refused."""

import dataclasses
import math
import re

from jaxmp.interfaces.files import logic, mps_quadratic, numerals
from jaxmp.interfaces.files.model import (
    NO_LOWER,
    NO_UPPER,
    ZERO,
    BadLine,
    Expression,
    Indicator,
    Kind,
    Limit,
    Model,
    OrderedSet,
    Row,
    Variable,
    not_supported,
    unread_section,
)
from jaxmp.problem import Problem

_PULP_MAXIMIZE = "*SENSE:Maximize"  # PuLP records the sense in this comment, and nowhere else
COMMENT = re.compile(rf"^(?!{re.escape(_PULP_MAXIMIZE)})\*.*| \$ .*", re.MULTILINE)

_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_SETTINGS = ("NAME", "OBJSENSE", "OBJSENS", "OBJNAME")  # their value may be on the heading's line
_OF_ONE_ROW = ("QSECTION", "QCMATRIX")  # the heading's line names the row
_UNSUPPORTED = {"CSECTION": "a conic constraint"}
_UNREAD = ("GENCONS", "PWLOBJ", "PWLNAM", "PWLCON", "SETS")  # of Gurobi, CPLEX and Xpress
_OF_ROWS = ("ROWS", "LAZYCONS", "USERCUTS")  # which differ only in when other solvers look at them
_PLAIN = (*_OF_ROWS, "COLUMNS", "RHS", "RANGES", "BOUNDS", "SOS", "INDICATORS", "ENDATA")
HEADINGS = frozenset((*_SETTINGS, *_PLAIN, *mps_quadratic.HEADINGS, *_UNSUPPORTED, *_UNREAD))
# Some writers append the quadratic part to a finished linear model, as a second block.
_AFTER_ENDATA = ("NAME", *mps_quadratic.HEADINGS, "ENDATA")

_MAXIMIZES = {stem + end: stem == "MAX" for stem in ("MIN", "MAX") for end in ("", "IMIZE", "IMISE", "IMUM")}
_MARKERS = {"'INTORG'": Kind.INTEGER, "'INTEND'": None}

# What each type of bound sets. None stands for the number on the line.
_BOUND_TYPES: dict[str, dict[str, float | None]] = {
    "LO": {"lower": None},
    "UP": {"upper": None},
    "FX": {"lower": None, "upper": None},
    "FR": {"lower": -math.inf, "upper": math.inf},
    "MI": {"lower": -math.inf},
    "PL": {"upper": math.inf},
    "BV": {"lower": 0.0, "upper": 1.0},
    "LI": {"lower": None},
    "UI": {"upper": None},
    "SC": {"upper": None},
    "SI": {"upper": None},
}
_NEED_A_NUMBER = ("LO", "UP", "FX", "LI", "UI")  # some writers put one after the other types too
_DISCRETE = {
    "BV": Kind.BINARY,
    "LI": Kind.INTEGER,
    "UI": Kind.INTEGER,
    "SC": Kind.SEMI_CONTINUOUS,
    "SI": Kind.SEMI_INTEGER,
}


def parse(text: str) -> Problem:
    try:
        model = _Reader(fixed=False).read(text)
    except BadLine as free:
        # Names with spaces need the fixed columns. The reading that gets further has the better complaint.
        try:
            model = _Reader(fixed=True).read(text)
        except BadLine as fixed:
            raise (fixed if fixed.line > free.line else free) from None
    return logic.problem_of(model)


@dataclasses.dataclass(slots=True)
class _DeclaredRow:
    """A row of the type N, L, G or E. Its limits are known only once RHS and RANGES are both read."""

    type: str
    expression: Expression
    rhs: Limit | None = None
    range: Limit | None = None
    condition: tuple[Variable, bool, int] | None = None  # as in an `Indicator`

    def limits(self) -> tuple[Limit, Limit]:
        rhs = self.rhs or ZERO
        if self.range is None:
            return (NO_LOWER if self.type == "L" else rhs), (NO_UPPER if self.type == "G" else rhs)
        if math.isinf(rhs.value):
            raise BadLine(self.range.line, "a row with an infinite right-hand side cannot have a range")
        width, line = self.range
        if self.type == "L" or (self.type == "E" and width < 0):
            return Limit(numerals.infinite_if_huge(numerals.added(rhs.value, -abs(width))), line), rhs
        return rhs, Limit(numerals.infinite_if_huge(numerals.added(rhs.value, abs(width))), line)


class _Reader:
    """One pass over the file, with a method for the lines of each section."""

    def __init__(self, fixed: bool) -> None:
        self._fixed, self._model = fixed, Model()
        self._line, self._section, self._after_endata = 0, "", False
        self._settings: dict[str, str] = {}  # also the name of the one set in RHS, RANGES and BOUNDS
        self._rows: dict[str, _DeclaredRow] = {}
        self._objective: str | None = None  # the name of its row
        self._marker: Kind | None = None  # what the columns are, until the next marker
        self._bounded: set[tuple[str, str]] = set()  # each column and side that has had its bound
        self._quadratic: mps_quadratic.QuadraticSection | None = None  # the one that is open

    def read(self, text: str) -> Model:
        """Take every line, and then complete the model with what had to wait for the end."""
        for self._line, line in enumerate(text.rstrip().split("\n"), 1):
            try:
                self._take(line)
            except BadLine:
                raise
            except ValueError as error:
                raise BadLine(self._line, error) from None
        self._check_whole()
        model, sense = self._model, "MAX" if _PULP_MAXIMIZE in text else "MIN"
        model.name, model.last_line = self._settings.get("NAME"), self._line
        model.maximize = _MAXIMIZES[self._settings.get("OBJSENSE", sense).upper()]
        for variable, _, _ in model.discrete:  # as CPLEX, HiGHS and SCIP read a marked column without bounds
            if self._bounded.isdisjoint([(variable.name, "lower"), (variable.name, "upper")]):
                variable.upper = Limit(1.0)
        for name, row in self._rows.items():
            if row.type != "N":
                model.rows.append(Row(name, row.expression, *row.limits()))
                if row.condition:
                    model.indicators.append(Indicator(model.rows[-1], *row.condition))
        return model

    def _take(self, line: str) -> None:
        """Pass a line to the method of its section."""
        words, section = line.split(), self._section
        if not words or words[0] in ("*", _PULP_MAXIMIZE):  # the comments that are left
            return
        heading = words[0].upper() if self._is_heading(line, words) else None
        if self._after_endata and (
            (heading or section) not in _AFTER_ENDATA or not (heading or self._quadratic)
        ):
            raise ValueError("there is more text after ENDATA, where only a quadratic section may follow")
        if heading:
            self._heading(heading, line.strip()[len(words[0]) :].strip())
        elif section in _SETTINGS:
            self._setting(line.strip())
        elif section in _UNSUPPORTED:
            raise ValueError(not_supported(repr(" ".join(words)), _UNSUPPORTED[section]))
        elif not section or (len(words) == 1 and not line[0].isspace()):
            raise ValueError(f"{words[0]!r:.60} is not a section that jaxmp knows, such as ROWS or COLUMNS")
        else:
            self._fields(_fixed_fields(line) if self._fixed else words)

    def _fields(self, fields: list[str]) -> None:
        if self._section in _OF_ROWS:
            self._row(fields)
        elif self._section == "COLUMNS":
            self._column(fields)
        elif self._section == "BOUNDS":
            self._bound(fields)
        elif self._section in ("RHS", "RANGES"):
            self._side(fields)
        elif self._section == "SOS":
            self._of_a_set(fields)
        elif self._section == "INDICATORS":
            self._indicator(fields)
        else:
            self._quadratic_entries(fields)

    def _is_heading(self, line: str, words: list[str]) -> bool:
        """Free MPS lets headings be indented and data not, and a set is often called RHS."""
        word = words[0].upper()
        if word not in HEADINGS:
            return False
        if len(words) == 1 or self._section in ("", "ENDATA", *_SETTINGS):
            return True
        return word in ("OBJSENSE", *_OF_ONE_ROW, *_UNSUPPORTED) and line.startswith(words[0])

    def _heading(self, heading: str, rest: str) -> None:
        """Close the open section and start the next. `rest` is what else is on the heading's line."""
        if self._section == "OBJSENSE" and "OBJSENSE" not in self._settings:
            raise ValueError("OBJSENSE has no value; give MIN or MAX before this line")
        if self._quadratic:
            self._quadratic.close()
        self._section, self._quadratic = "OBJSENSE" if heading == "OBJSENS" else heading, None
        if heading in _SETTINGS:
            if rest and not self._after_endata:  # a second block repeats the name
                self._setting(rest)
        elif heading in _UNREAD:
            raise ValueError(unread_section(heading))
        elif heading in _UNSUPPORTED and rest:
            raise ValueError(not_supported(rest, _UNSUPPORTED[heading]))
        elif rest and heading not in _OF_ONE_ROW:
            raise ValueError(f"{heading} must be alone on its line")
        elif heading in mps_quadratic.HEADINGS:
            self._open_quadratic(rest)
        elif heading == "ENDATA":
            self._after_endata = True

    def _setting(self, value: str) -> None:
        if self._section in self._settings:
            raise ValueError(f"{self._section} is given twice")
        if self._section == "OBJSENSE" and value.upper() not in _MAXIMIZES:
            raise ValueError(f"OBJSENSE must be MIN or MAX, but it is {value!r:.60}")
        if self._section == "OBJNAME" and self._rows:
            raise ValueError("OBJNAME must come before ROWS")
        self._settings[self._section] = value

    def _row(self, fields: list[str]) -> None:
        """The objective is the N row that OBJNAME names, or else the first. Other N rows restrict nothing."""
        if len(fields) != 2 or fields[0].upper() not in ("N", "L", "G", "E"):
            raise ValueError(f"a line of {self._section} must be N, L, G or E, and a name")
        row, name = _DeclaredRow(fields[0].upper(), Expression()), fields[1]
        if name in self._rows:
            raise ValueError(f"row {name:.60} is given twice")
        if row.type == "N" and self._objective is None and self._settings.get("OBJNAME", name) == name:
            self._objective, row.expression = name, self._model.objective
        self._rows[name] = row

    def _column(self, fields: list[str]) -> None:
        """A column with its entries in one or two rows, or a marker."""
        if "'MARKER'" in fields[1:]:
            if fields[-1] not in _MARKERS:
                raise ValueError(f"the marker {fields[-1]:.60} is not INTORG or INTEND")
            self._marker = _MARKERS[fields[-1]]
            return
        if len(fields) not in (3, 5):
            raise ValueError("a line of COLUMNS must be a column, and one or two pairs of a row and a number")
        variable = self._model.variable(fields[0])
        if self._marker:
            self._model.discrete.append((variable, self._marker, self._line))
        for name, word in zip(fields[1::2], fields[2::2], strict=True):
            expression, value = self._declared_row(name).expression, numerals.coefficient(word)
            if value and expression.linear.get(variable.index):  # SCIP adds zeros for a quadratic row
                raise ValueError(f"the entry of {variable.name:.60} in row {name:.60} is given twice")
            expression.add_linear(variable.index, value)

    def _side(self, fields: list[str]) -> None:
        """A line of RHS or RANGES, with or without the name of its set."""
        section = self._section
        if not 2 <= len(fields) <= 5:
            raise ValueError(f"a line of {section} must be a set, and one or two pairs of a row and a number")
        if len(fields) % 2:
            self._set(fields.pop(0))
        for name, word in zip(fields[::2], fields[1::2], strict=True):
            row, limit = self._declared_row(name), Limit(numerals.limit(word), self._line)
            if (row.rhs if section == "RHS" else row.range) is not None:
                raise ValueError(f"the {section} value of {name:.60} is given twice")
            if section == "RHS":
                row.rhs = limit
                if name == self._objective:
                    row.expression.add_constant(-numerals.coefficient(word))
            elif row.type == "N":
                raise ValueError(f"{name:.60} is an N row, so it cannot have a range")
            else:
                row.range = limit

    def _bound(self, fields: list[str]) -> None:
        """A line of BOUNDS. Its column may be new: Pyomo leaves those with no linear term out of COLUMNS."""
        bound_type, *rest = fields or [""]
        bound_type = bound_type.upper()
        if bound_type not in _BOUND_TYPES:
            raise ValueError(f"the bound type {bound_type!r:.60} is not one of {', '.join(_BOUND_TYPES)}")
        name, number = self._column_and_number(rest, needs_number=bound_type in _NEED_A_NUMBER)
        if bound_type in ("SC", "SI") and number == 0:
            raise ValueError(f"solvers read an {bound_type} bound of 0 differently; for none, write 1e30")
        variable = self._model.variable(name)
        if bound_type in _DISCRETE:
            self._model.discrete.append((variable, _DISCRETE[bound_type], self._line))
        for side, value in _BOUND_TYPES[bound_type].items():
            if (name, side) in self._bounded and bound_type == "BV":
                continue  # the model narrows a binary's bounds to [0, 1]
            if (name, side) in self._bounded and bound_type not in _DISCRETE:
                raise ValueError(f"the {side} bound of {name:.60} is given twice")
            self._bounded.add((name, side))
            setattr(variable, side, Limit(number if value is None else value, self._line))

    def _column_and_number(self, fields: list[str], needs_number: bool) -> tuple[str, float]:
        """From the fields [set] column [number] of a bound. A number that is left out is infinite."""
        known = self._model.variables
        if not (2 if needs_number else 1) <= len(fields) <= 3:
            raise ValueError(
                "a line of BOUNDS must be a type, a set, a column and, for LO, UP or FX, a number"
            )
        has_number = needs_number or len(fields) == 3
        if len(fields) == 2 and fields[0] in known and fields[1] not in known:
            has_number = True
        word = fields.pop() if has_number else "inf"
        name = fields.pop()
        if fields:
            self._set(fields[0])
        # A line with a field too few or too many must not make a new column of its set's name.
        if name not in known and (
            name == self._settings.get("BOUNDS") or (word in known and not needs_number)
        ):
            raise ValueError(f"the column {name!r:.60} is not declared in COLUMNS")
        return name, numerals.limit(word)

    def _of_a_set(self, fields: list[str]) -> None:
        """The start of a set, as S1|S2 [SOS] [name] [priority], or a member, as [set] column weight."""
        sets, kind = self._model.sets, fields[0].upper() if fields else ""
        is_member = len(fields) in (2, 3) and fields[-2] in self._model.variables and bool(sets)
        if is_member and (len(fields) == 2 or fields[0] == sets[-1].name):
            sets[-1].add(self._model.variables[fields[-2]], numerals.coefficient(fields[-1]))
        elif kind in ("S1", "S2") and len(fields) <= 4:
            names = fields[2:] if fields[1:2] == ["SOS"] else fields[1:]
            sets.append(OrderedSet(names[0] if names else "", int(kind[1])))
        else:
            raise ValueError(
                "a line of SOS must be S1 or S2 and a name, or then a declared column and its weight"
            )

    def _indicator(self, fields: list[str]) -> None:
        if len(fields) != 4 or fields[0].upper() != "IF" or numerals.coefficient(fields[3]) not in (0, 1):
            raise ValueError("a line of INDICATORS must be IF, a row, a column, and 0 or 1")
        row = self._declared_row(fields[1])
        if row.type == "N" or row.condition:
            raise ValueError(f"{fields[1]:.60} must be an L, G or E row, and can have one indicator")
        row.condition = self._model.variable(fields[2]), bool(numerals.coefficient(fields[3])), self._line

    def _open_quadratic(self, row: str) -> None:
        expression = self._declared_row(row).expression if row else self._model.objective
        if self._section == "QCMATRIX" and not row:
            return
        if expression.has_section:
            owner = "objective" if expression is self._model.objective else f"part of {row:.60}"
            raise ValueError(f"the quadratic {owner} is given twice")
        expression.has_section = True
        self._quadratic = mps_quadratic.QuadraticSection(self._section, expression)

    def _quadratic_entries(self, fields: list[str]) -> None:
        if self._quadratic is None:
            raise ValueError(f"the heading {self._section} must name its row")
        if len(fields) not in (3, 5):
            raise ValueError(f"a line of {self._section} must be two columns and a number")
        variable = self._model.variable
        for other, word in zip(fields[1::2], fields[2::2], strict=True):
            self._quadratic.add(variable(fields[0]), variable(other), numerals.coefficient(word), self._line)

    def _check_whole(self) -> None:
        """Refuse what shows only at the end of the file."""
        if self._section != "ENDATA":
            raise BadLine(self._line, "the file ends without ENDATA, so it may be cut short")
        if self._objective is None and "OBJNAME" in self._settings:
            cause = f"OBJNAME is {self._settings['OBJNAME']:.60}, but no N row has that name"
            raise BadLine(self._line, cause)
        for name, variable in self._model.variables.items():
            if -math.inf < variable.upper.value < 0 and (name, "lower") not in self._bounded:
                cause = f"{name:.60} has a negative upper bound and no lower one"
                raise BadLine(
                    variable.upper.line, f"{cause}, which solvers read differently; add an MI or LO bound"
                )

    def _declared_row(self, name: str) -> _DeclaredRow:
        if name not in self._rows:
            raise ValueError(f"the row {name!r:.60} is not declared in ROWS")
        return self._rows[name]

    def _set(self, name: str) -> None:
        if (first := self._settings.setdefault(self._section, name)) != name:
            raise ValueError(f"{self._section} has two sets, {first:.60} and {name:.60}; keep one")


def _fixed_fields(line: str) -> list[str]:
    fields = [line[start:end].strip() for start, end in _FIXED_FIELDS]
    if "".join("".join(fields).split()) != "".join(line.split()):
        raise ValueError("there is text outside the columns of fixed MPS, which names with spaces need")
    return [field for field in fields if field]
