"""The factorable form of a problem: a column for each distinct product, square and logarithm."""

from typing import NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.entries import Entries
from jaxmp.form.atoms.log import Log
from jaxmp.form.atoms.square import Square
from jaxmp.form.factorable.bilinear import Bilinear
from jaxmp.form.factorable.form import Definitions, Factorable, Role, whole_box
from jaxmp.form.factorable.operation import Operation
from jaxmp.form.factorable.unary import Unary
from jaxmp.lowering.factorable.blocks import Columns, diagonalised
from jaxmp.lowering.factorable.functions import Functions
from jaxmp.lowering.factorable.implied_rows import implied_rows
from jaxmp.lowering.factorable.monomials import Monomials
from jaxmp.lowering.factorable.switches import switches_of
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lowering.scaling import Scaling
from jaxmp.lp.region import Empty, Region


class _Rows:
    """The rows so far. Their linear entries are in x and t."""

    def __init__(self) -> None:
        self.linear: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.monomials = Monomials(*np.zeros((3, 0), int), np.zeros(0))  # type: ignore[call-arg]
        self.lower, self.upper, self.roles = np.zeros(0), np.zeros(0), np.zeros(0, int)

    def add(
        self,
        role: Role,
        linear: Entries,
        lower: np.ndarray,
        upper: np.ndarray,
        monomials: Monomials | None = None,
    ) -> np.ndarray:
        """Returns their places."""
        first = len(self.roles)
        self.linear.append(linear.lists(first))
        if monomials is not None:
            self.monomials = self.monomials.then(monomials._replace(rows=monomials.rows + first))
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        self.roles = np.append(self.roles, np.full(len(lower), role))
        return np.arange(first, len(self.roles))


class _Outputs(NamedTuple):
    operations: list[Operation]
    places: np.ndarray  # the column of each monomial
    steps: np.ndarray  # of all the columns so far


def factorable(
    functions: Functions, region: Region, logs: Logarithms, scaling: Scaling, is_integer: np.ndarray
) -> Factorable:
    """In the attempt's units. Raises `Empty` if a row that has no entry fails."""
    steps, rounding = is_integer / np.where(scaling.unit > 0, scaling.unit, 1.0), scaling.rounding
    n, A, box = len(steps), Entries.of(region.A), whole_box(np.array([region.lower, region.upper]), steps)
    is_binary = (steps == 1) & (box[0] == 0) & (box[1] == 1)
    columns = Columns(box, is_binary, switches_of(A, region.row_upper, box[0], is_binary))
    is_plain = np.isin((given := functions.terms.monomials).rows, functions.nested.plain_rows)
    monomials, directions, errors = diagonalised(
        given.only(~is_plain), functions.senses, columns, region.budget
    )
    monomials = monomials.then(given.only(is_plain))
    used = np.flatnonzero(logs.weights.any(axis=0))
    C = Entries.stacked([directions, Entries.of(logs.C[used])], n)
    d = np.pad(logs.d[used], (directions.shape[0], 0))
    nested, first, count = functions.nested, n + len(d), len(logs.constants) - 1
    own = np.unique(nested.defined)
    inputs = first + len(own)

    rows = _Rows()
    rows.add(
        Role.STATED, functions.terms.linear, functions.lower - errors, functions.upper + errors, monomials
    )
    rows.roles = np.append(Role.OBJECTIVE, nested.roles[1:])
    rows.add(Role.STATED, A, region.row_lower - rounding, region.row_upper + rounding)
    nothing = Entries.joined([], (count, n))
    products = rows.add(Role.STATED, nothing, np.full(count, -np.inf), (logs.margins - logs.constants)[1:])
    definitions = rows.add(Role.DEFINITION, C, -d, -d)
    rows.linear.append((definitions, np.arange(n, first), np.full(len(d), -1.0)))
    polyhedron = region.polyhedron._replace(A=A, lower=box[0], upper=box[1])
    implied = implied_rows(polyhedron, rounding, monomials, is_binary)
    rows.add(Role.IMPLIED, implied.linear, implied.lower, implied.upper, implied.monomials)

    operations, places, steps = _outputs(rows.monomials, columns, np.pad(steps, (0, inputs - n)))
    logarithms, factors = len(steps) + np.arange(len(used)), np.arange(first - len(used), first)
    operations.append(Unary(logarithms, factors[None], np.full(len(used), -1), Log()))
    moved = np.arange(n + len(nested.steps))  # the formulas' t join the others, and their z come last
    outputs = np.setdiff1d(moved[n:], own)
    moved[own], moved[outputs] = np.arange(first, inputs), len(steps) + len(used) + np.arange(len(outputs))
    operations += [operation.within(moved) for operation in nested.operations]
    steps = np.pad(steps, (0, len(used) + len(outputs)))
    box = np.hstack([box, np.repeat([[-np.inf], [np.inf]], len(steps) - n, axis=1)])
    box[:, factors] = logs.lower[used], logs.upper[used]
    box[:, moved[n:]], steps[moved[n:]] = nested.box, nested.steps
    rows.linear[0] = rows.linear[0][0], moved[rows.linear[0][1]], rows.linear[0][2]
    parts = [*rows.linear, (rows.monomials.rows, places, rows.monomials.values)]
    parts.append((np.append(0, products)[:, None], logarithms, logs.weights[:, used]))
    matrix = Entries.joined(parts, (len(rows.roles), len(steps))).merged()
    if ((matrix.by_row(None) == 0) & ((rows.lower > 0) | (rows.upper < 0))).any():
        raise Empty
    own_rows = np.flatnonzero(nested.roles == Role.DEFINITION)
    defined = np.append(np.arange(n, first), moved[nested.defined])
    offsets = np.append(d, functions.terms.constants[own_rows])
    stride, wobble = functions.stride(steps[:n], columns.box)
    scales = np.append(1.0, 1 / matrices.power_of_two(matrix.row_maxima()[1:]))
    return Factorable(
        *(matrix.scaled(scales), rows.lower * scales, rows.upper * scales, rows.roles, box, steps, n),
        definitions=_definitions(matrix, np.append(definitions, own_rows), defined, offsets, nested.depth),
        operations=tuple(each for each in operations if len(each.outputs)),
        constant=float(functions.terms.constants[0] + logs.constants[0]),
        margin=float(
            errors[0]
            + wobble
            + logs.margins[0]
            + nested.margin
            + np.spacing(abs(functions.terms.constants[0]))
        ),
        stride=stride,
        blur=float((errors / matrices.power_of_two(matrix.row_maxima()[: len(errors)])).max()),
        idle=np.pad(nested.idle, ((0, 0), (0, len(rows.roles) - len(nested.roles)))),
    )


def _definitions(
    matrix: Entries, rows: np.ndarray, defined: np.ndarray, offsets: np.ndarray, depth: int
) -> Definitions:
    """From those rows of the matrix, each without the t that it defines."""
    places = np.full(matrix.shape[0], -1)
    places[rows] = np.arange(len(rows))
    A = matrix.only(places[matrix.rows] >= 0)
    C = Entries(places[A.rows], A.columns, A.values, (len(rows), A.shape[1]))
    starts = np.flatnonzero(np.diff(defined, prepend=-1))
    return Definitions(C.only(C.columns != defined[C.rows]), offsets, starts, depth)


def _outputs(monomials: Monomials, columns: Columns, steps: np.ndarray) -> _Outputs:
    """A column for each distinct monomial, but for a binary's square, which is the binary itself."""
    inputs, (_, left, right, _) = len(steps), monomials
    is_own = (left == right) & np.pad(columns.is_binary, (0, inputs - len(columns.is_binary)))[left]
    keys, owners = np.unique((left * inputs + right)[~is_own], return_inverse=True)
    places, outputs, arguments = left.copy(), inputs + np.arange(len(keys)), np.array(np.divmod(keys, inputs))
    places[~is_own] = outputs[owners]
    is_square = arguments[0] == arguments[1]
    switches = np.pad(columns.switches, (0, inputs - len(columns.switches)), constant_values=-1)
    operations: list[Operation] = [
        Bilinear(outputs[~is_square], arguments[:, ~is_square]),
        Unary(outputs[is_square], arguments[:1, is_square], switches[arguments[0, is_square]], Square()),
    ]
    return _Outputs(operations, places, np.append(steps, steps[arguments].prod(axis=0)))
