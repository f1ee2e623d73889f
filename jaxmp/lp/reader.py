"""LP and MPS text to a `Problem`, by HiGHS's readers. Whatever HiGHS complains of is refused."""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from jaxmp.problem import Problem, Quadratic

SMALLEST = 1e-12  # HiGHS drops matrix entries up to this size, and accepts no lower setting
INFINITE = 1e20  # by the convention of both formats, a bound or right-hand side this large is infinite

_OPTIONS = {
    "log_to_console": False,
    "small_matrix_value": SMALLEST,
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
    "infinite_bound": INFINITE,
}
_HARMLESS = re.compile(r"appears more than once in this constraint|inconsistent bounds|HiGHS_R")
_DISCRETE = {
    highspy.HighsVarType.kSemiContinuous: "a semi-continuous",
    highspy.HighsVarType.kSemiInteger: "a semi-integer",
}


class Complaint(ValueError):
    """An error or a warning in HiGHS's own words, which may run to several lines."""


class Model(NamedTuple):
    """Optimise `objective` subject to lower ≤ matrix·x ≤ upper and the bounds."""

    objective: Quadratic
    maximize: bool
    matrix: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    bounds: np.ndarray
    variables: list[str]
    discrete: dict[int, str]  # for each variable that is not continuous, what it is

    def problem(self, variables: Sequence[str], name: str | None = None) -> Problem:
        for index, kind in self.discrete.items():
            raise ValueError(not_continuous(variables[index], kind))
        equal = self.lower == self.upper
        # Side by side, so that the inequalities keep the file's order. A ranged row gives two.
        limits = np.stack([self.upper, -self.lower], axis=1)
        rows, sides = np.nonzero(np.isfinite(limits) & ~equal[:, None])
        return Problem(
            self.objective,
            A_ub=sp.diags_array(1.0 - 2.0 * sides) @ self.matrix[rows],
            b_ub=limits[rows, sides] + 0.0,
            A_eq=self.matrix[np.flatnonzero(equal)],
            b_eq=self.upper[equal],
            bounds=self.bounds,
            maximize=self.maximize,
            name=name,
            variables=variables,
        )


def not_continuous(variable: str, kind: str) -> str:
    return f"{variable} is {kind} variable, but jaxmp solves problems in continuous variables only"


def not_supported(constraint: str, kind: str) -> str:
    return f"{constraint:.60} is {kind}, but jaxmp reads linear constraints only from LP and MPS files"


def too_small(coefficient: str) -> str:
    return (
        f"the coefficient {coefficient:.60} would be lost, since HiGHS drops entries up to {SMALLEST:g}; "
        "rescale it, remove it, or use the JSON format"
    )


def read_model(text: str, extension: str) -> Model:
    model = _load(text, extension)
    lp, hessian = model.lp_, model.hessian_
    n = lp.num_col_
    if n == 0:
        raise ValueError("the model has no variables")
    Q = sp.csc_array((n, n))
    if hessian.dim_:
        Q = sp.csc_array((hessian.value_, hessian.index_, hessian.start_), shape=(n, n))
        if hessian.format_ == highspy.HessianFormat.kTriangular:
            Q = Q + sp.tril(Q, -1).T
        Q.eliminate_zeros()  # HiGHS pads the diagonal
    entries = lp.a_matrix_
    layout = sp.csc_array if entries.format_ == highspy.MatrixFormat.kColwise else sp.csr_array
    matrix = layout((entries.value_, entries.index_, entries.start_), shape=(lp.num_row_, n), dtype=float)
    return Model(
        objective=Quadratic(Q, np.array(lp.col_cost_), lp.offset_),
        maximize=lp.sense_ == highspy.ObjSense.kMaximize,
        matrix=sp.csr_array(matrix),
        lower=np.array(lp.row_lower_),
        upper=np.array(lp.row_upper_),
        bounds=np.column_stack([lp.col_lower_, lp.col_upper_]),
        variables=lp.col_names_,
        discrete={
            index: _DISCRETE.get(kind, "an integer")
            for index, kind in enumerate(lp.integrality_)
            if kind != highspy.HighsVarType.kContinuous
        },
    )


def _load(text: str, extension: str) -> Any:
    highs = highspy.Highs()
    for option, value in _OPTIONS.items():
        if highs.setOptionValue(option, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"this version of HiGHS refuses the option {option} = {value}")
    # The log is the only witness: HiGHS can ignore part of a file and still return "OK".
    log: list[str] = []
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    with tempfile.TemporaryDirectory(prefix="jaxmp-") as folder:
        path = Path(folder, "model" + extension)
        path.write_bytes(text.encode())
        status = highs.readModel(str(path))
    for level in ("ERROR:", "WARNING:"):
        for message in log:
            if message.startswith(level) and not _HARMLESS.search(message.partition("\n")[0]):
                raise Complaint(message.removeprefix(level).strip())
    if status == highspy.HighsStatus.kError:
        raise Complaint("HiGHS cannot read the model")
    return highs.getModel()
