"""A linear or quadratic problem as a `Model`, in terms that the LP and MPS formats can both hold."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxmp.base.budget import Budget
from jaxmp.base.entries import Entries
from jaxmp.interfaces.files import lp_format, mps_format
from jaxmp.interfaces.files.model import NO_LOWER, NO_UPPER, Expression, Kind, Limit, Model, Row
from jaxmp.interfaces.files.numerals import INFINITE
from jaxmp.lowering.checks import check_values
from jaxmp.lowering.factorable.monomials import expanded
from jaxmp.lowering.formulas.recognition import recognised
from jaxmp.lowering.scaling import Scaling
from jaxmp.problem import Polynomial, Problem, has_formulas, integers_of, labels_of
from jaxmp.problem.polynomials import Polynomials

OBJECTIVE = "obj"  # its name, which no row may have

_PORTABLE = re.compile(r"[A-Za-z_][\w#.]{0,200}(?:\([\w#.,]{0,50}\))?", re.ASCII)
_RESERVED = re.compile(
    rf"{OBJECTIVE}|free|nan|inf|infinity|int|subject|such|lazy|user|s[12]|e\d*", re.IGNORECASE
)


def model_of(problem: Problem) -> Model:
    """Each row has one limit or is an equation, and has a name of its own. So has each variable."""
    check_values(problem, None)
    with np.errstate(all="ignore"):
        known = recognised(problem, Budget(), has_products=False) if has_formulas(problem) else None
    problem = problem if known is None else known.problem
    if not isinstance(problem.objective, Polynomial) or problem.product_constraints or problem.constraints:
        raise ValueError(
            "LP and MPS files hold no Product, only linear and quadratic functions; use .json or .nl"
        )
    model, n = Model(), len(problem.bounds)
    model.maximize, (model.objective, *curved) = problem.maximize, _multiplied_out(problem)
    model.name = problem.name if problem.name and _is_portable(problem.name) else None
    names = _distinct(problem.variables or [""] * n, "x")
    for name, ends, is_integer in zip(names, problem.bounds.tolist(), integers_of(problem), strict=True):
        variable = model.variable(name)
        variable.lower, variable.upper = (_limit(end, name) for end in ends)
        if is_integer:
            model.discrete.append((variable, Kind.INTEGER, 0))
    rows = list(_rows(problem, curved))
    names = _distinct([row.name for row in rows], "c")
    model.rows = [row._replace(name=name) for row, name in zip(rows, names, strict=True)]
    return model


def _multiplied_out(problem: Problem) -> list[Expression]:
    """The objective, and the function of each quadratic constraint."""
    assert isinstance(problem.objective, Polynomial)
    n = len(problem.bounds)
    functions = Polynomials(
        [problem.objective, *(each.function for each in problem.quadratic_constraints)], n
    )
    with np.errstate(all="ignore"):
        terms = expanded(functions, Scaling(np.zeros(n), np.ones(n), np.ones(n)), np.ones(functions.count))
    if not all(
        np.isfinite(each).all() for each in (terms.monomials.values, terms.linear.values, terms.constants)
    ):
        raise ValueError("multiplied out, a coefficient is outside the range of float64; use .json")
    expressions = _expressions(terms.linear)
    for expression, constant in zip(expressions, terms.constants.tolist(), strict=True):
        expression.constant = constant
    for row, i, j, value in zip(*(each.tolist() for each in terms.monomials), strict=True):
        expressions[row].add_product(i, j, value)
    return expressions


def _rows(problem: Problem, curved: list[Expression]) -> Iterator[Row]:
    """Those that limit anything, without constants."""
    straight = _expressions(Entries.of(problem.A_ub)) + _expressions(Entries.of(problem.A_eq))
    limits = [(-math.inf, b) for b in problem.b_ub.tolist()] + [(b, b) for b in problem.b_eq.tolist()]
    limits += [(float(each.lb), float(each.ub)) for each in problem.quadratic_constraints]
    names = itertools.chain(labels_of(problem).rows or (), itertools.repeat(""))
    for expression, ends, name in zip(straight + curved, limits, names, strict=False):
        lower, upper = (_limit(end - expression.constant, name or "a row") for end in ends)
        expression.constant = 0.0
        if lower == upper:
            yield Row(name, expression, lower, upper)
            continue
        if lower != NO_LOWER:
            yield Row(name, expression, lower, NO_UPPER)
        if upper != NO_UPPER:
            yield Row(name, expression, NO_LOWER, upper)


def _expressions(matrix: Entries) -> list[Expression]:
    expressions = [Expression() for _ in range(matrix.shape[0])]
    for row, column, value in zip(*(each.tolist() for each in matrix.lists()), strict=True):
        expressions[row].add_linear(column, value)
    return expressions


def _limit(value: float, owner: str) -> Limit:
    if INFINITE <= abs(value) < math.inf:
        raise ValueError(
            f"{owner:.60} has the limit {value:g}, which the format takes for infinite; use .json"
        )
    return Limit(value)


def _distinct(names: Sequence[str], stem: str) -> list[str]:
    """A name that is repeated, or that some solver would misread, is replaced by the stem and its index."""
    given, taken, chosen = set(names), set(), []
    for index, name in enumerate(names):
        if name in taken or not _is_portable(name):
            name = f"{stem}{index}"
            while name in given:
                name += "_"
        taken.add(name)
        chosen.append(name)
    return chosen


def _is_portable(name: str) -> bool:
    is_keyword = lp_format.KEYWORD.fullmatch(name) or name.upper() in mps_format.HEADINGS
    return bool(_PORTABLE.fullmatch(name) and not is_keyword and not _RESERVED.fullmatch(name))
