"""A cvxpy expression as an array of the modelling layer's expressions, with cvxpy's own domains."""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.huber import HuberAtom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.prod import Prod
from cvxpy.atoms.quad_form import QuadForm

from jaxmp.base.arrays import dense
from jaxmp.cvxpy.variables import Unsupported, Variables, constant_value
from jaxmp.modelling import expressions as e
from jaxmp.modelling.expressions import Space, Value
from jaxmp.modelling.primitives import dot

NOT_FINITE = "a coefficient in it is infinite or NaN, as after an overflow or inf - inf"

_TAKEN = "products, ratios, powers, exp, logarithms, abs, min, max, norms and what is made of those"
_ENTRYWISE: dict[Any, Any] = {
    NegExpression: lambda u: -u,
    AddExpression: lambda *values: e.total(values),
    cp.multiply: e.product,
    DivExpression: e.quotient,
    cp.log1p: lambda u: e.log(1.0 + u),
    cp.log: e.log,
    cp.exp: e.exp,
    cp.abs: e.absolute,
    cp.maximum: lambda *values: e.maximum(values),
    cp.minimum: lambda *values: e.minimum(values),
    cp.logistic: lambda u: e.log_sum_exp([0.0, u]),
    cp.entr: lambda u: -e.xlogy(u, u),
    cp.rel_entr: lambda u, v: e.xlogy(u, u) - e.xlogy(u, v),
    cp.kl_div: lambda u, v: e.xlogy(u, u) - e.xlogy(u, v) - u + v,
    cp.xexp: lambda u: e.product(_with_domain(u, u), e.exp(u)),
    cp.one_minus_pos: lambda u: _with_domain(1.0 - u, 1.0 - u),
}
_REDUCTIONS: dict[type, Callable[[list[Value]], Value]] = {
    Prod: e.product_of,
    cp.max: e.maximum,
    cp.min: e.minimum,
    cp.norm1: lambda values: e.total(list(map(e.absolute, values))),
    cp.norm_inf: lambda values: e.norm(values, math.inf),
    cp.log_sum_exp: e.log_sum_exp,
}
_CUMULATIVE = {cp.cumprod: e.product, cp.cummax: lambda u, v: e.maximum([u, v])}


class Translator:
    """With `signed_powers`, odd and negative whole powers have no domain, as in ordinary arithmetic."""

    def __init__(self, variables: Variables, signed_powers: bool) -> None:
        self.space, self._variables, self._signed_powers = Space(variables.n), variables, signed_powers
        self.signed_bases: dict[Value, Any] = {}  # of those powers, each with one of them
        self._indexed_before: set[int] = set()
        self._known: dict[int, tuple[Any, np.ndarray]] = {}  # by id, with the expression so that the id stays

    def of(self, expression: Any) -> np.ndarray:
        """In the expression's shape. Raises `Unsupported` with the smallest part that cannot be taken."""
        if id(expression) not in self._known:
            try:
                entries = np.asarray(self._entries(expression), object).reshape(expression.shape)
            except Unsupported:
                raise
            except (ValueError, ZeroDivisionError) as error:
                cause = "it divides by 0" if isinstance(error, ZeroDivisionError) else str(error)
                raise Unsupported(expression, cause) from None
            self._known[id(expression)] = expression, entries
        return self._known[id(expression)][1]

    def _entries(self, expression: Any) -> Any:
        """By the kind of its outermost operation."""
        if not expression.variables():
            return dense(constant_value(expression)).astype(object)
        if expression.is_complex() or isinstance(expression, cp.real | cp.imag):
            raise Unsupported(expression, "it is complex")
        if isinstance(expression, cp.Variable):
            columns = range(self.space.n)[self._variables.spans[expression.id]]
            return np.array(list(map(self.space.variable, columns)), object).reshape(
                expression.shape, order="F"
            )
        if entrywise := _rule_for(expression, _ENTRYWISE):
            return _for_each(entrywise, *map(self.of, expression.args))
        if reduction := _rule_for(expression, _REDUCTIONS):
            return _along(reduction, self.of(expression.args[0]), expression.axis)
        if cumulative := _rule_for(expression, _CUMULATIVE):
            entries = np.atleast_1d(self.of(expression.args[0]))
            entries, axis = (entries.ravel(), 0) if expression.axis is None else (entries, expression.axis)
            return np.frompyfunc(cumulative, 2, 1).accumulate(entries, axis=axis)
        if isinstance(expression, index):
            return self._indexed(expression)
        if isinstance(expression, MulExpression) and all(each.variables() for each in expression.args):
            return self._matrix_product(expression)
        return self._affine(expression) if isinstance(expression, AffAtom) else self._other(expression)

    def _other(self, expression: Any) -> Any:
        """The atoms that have settings of their own."""
        entries = self.of(expression.args[0])
        if isinstance(expression, Power):
            exponent = float(constant_value(expression.p))
            return _for_each(lambda u: self._power(expression, u, exponent), entries)
        if isinstance(expression, QuadForm):
            x = cp.vec(expression.args[0], order="F")
            return dot(self.of(x).tolist(), self.of(expression.args[1] @ x).tolist())
        if isinstance(expression, cp.quad_over_lin):
            divisor = self.of(expression.args[1]).item()
            squares = _along(
                lambda values: e.total([e.power(u, 2.0) for u in values]), entries, expression.axis
            )
            return _for_each(lambda u: e.quotient(u, _with_domain(divisor, divisor)), squares)
        if isinstance(expression, Pnorm):
            order = float(expression.original_p)
            return _along(
                lambda values: e.norm(values, order) if order >= 1 else _power_sum(values, order),
                entries,
                expression.axis,
            )
        if isinstance(expression, HuberAtom):
            edge = float(constant_value(expression.M))
            return _for_each(
                lambda u: e.power(u, 2.0) - e.power(e.maximum([u - edge, -u - edge, 0.0]), 2.0), entries
            )
        if isinstance(expression, GeoMean):  # its gradient at 1 is its exponents
            copy, [(_, stand_in)] = _with_stand_ins(expression, 1.0)
            exponents = _jacobian(copy, stand_in)
            means = [e.product_of(list(map(e.power, *pair))) for pair in _rows_of(exponents, entries)]
            return _keeping_domains(means, entries.ravel(order="F"), exponents.indices, expression.shape)
        raise Unsupported(expression, f"{type(expression).__name__} is none of the {_TAKEN}")

    def _indexed(self, expression: index) -> Any:
        """The first index into an array keeps the domains of its other entries."""
        [whole], entries = expression.args, self.of(expression.args[0])
        if id(whole) in self._indexed_before:
            return expression.numeric([entries])
        self._indexed_before.add(id(whole))
        used = np.ravel(expression.numeric([np.arange(entries.size).reshape(entries.shape)]), order="F")
        return _keeping_domains(entries.ravel()[used].tolist(), entries.ravel(), used, expression.shape)

    def _power(self, whole: Power, u: Value, exponent: float) -> Value:
        has_domain = not (exponent == 0 or (exponent >= 1 and math.log2(exponent) % 1 == 0))  # as in cvxpy
        if has_domain and exponent % 1 == 0 and (exponent < 0 or exponent % 2 == 1) and self.space.holds(u):
            self.signed_bases.setdefault(u, whole)
            has_domain = not self._signed_powers
        return _with_domain(e.power(u, exponent), u) if has_domain else e.power(u, exponent)

    def _matrix_product(self, expression: Any) -> list[Value]:
        left, right = map(self.of, expression.args)
        if max(left.ndim, right.ndim) > 2:
            raise Unsupported(expression, "it multiplies stacks of matrices that both vary")
        inner = left.shape[-1] if left.ndim else 1
        return [
            dot(u, v) for u in left.reshape(-1, inner).tolist() for v in right.reshape(inner, -1).T.tolist()
        ]

    def _affine(self, expression: Any) -> np.ndarray:
        """cvxpy gives the operation's matrix, as its gradient in variables that stand for its arguments."""
        copy, stand_ins = _with_stand_ins(expression, 0.0)
        matrix = sp.hstack([_jacobian(copy, stand_in) for _, stand_in in stand_ins], format="csr")
        entries = np.concatenate([self.of(argument).ravel(order="F") for argument, _ in stand_ins])
        offsets = np.ravel(dense(copy.value), order="F").tolist()
        pairs = zip(_rows_of(matrix, entries), offsets, strict=True)
        sums = [e.total([*values, offset], [*weights, 1.0]) for (values, weights), offset in pairs]
        return _keeping_domains(sums, entries, matrix.indices, expression.shape)


def _keeping_domains(results: list[Value], entries: np.ndarray, used: np.ndarray, shape: Any) -> np.ndarray:
    """The results, by columns, as an array. The first has the domains of the entries that are not `used`."""
    if results:
        unused = np.delete(entries, used).tolist()
        results[0] = e.total([results[0], *unused], [1.0] + [0.0] * len(unused))
    return np.array(results, object).reshape(shape, order="F")


def _with_domain(value: Value, nonnegative: Value) -> Value:
    """A root of weight 0 says no more than that its argument is not negative."""
    return e.total([value, e.power(nonnegative, 0.5)], [1.0, 0.0])


def _power_sum(values: list[Value], order: float) -> Value:
    return e.power(e.total([_with_domain(e.power(u, order), u) for u in values]), 1 / order)


def _rule_for(expression: Any, rules: dict[Any, Any]) -> Any:
    return next((rule for kind, rule in rules.items() if isinstance(expression, kind)), None)


def _for_each(function: Callable[..., Value], *arrays: np.ndarray) -> np.ndarray:
    alike = np.broadcast_arrays(*arrays)
    return np.array(list(map(function, *(each.ravel().tolist() for each in alike))), object).reshape(
        alike[0].shape
    )


def _along(function: Callable[[list[Value]], Value], entries: np.ndarray, axis: Any) -> np.ndarray:
    axes = list(range(entries.ndim)) if axis is None else np.atleast_1d(axis).tolist()
    lines = np.moveaxis(entries, axes, range(-len(axes), 0)).reshape(
        -1, math.prod(entries.shape[i] for i in axes)
    )
    return np.array(list(map(function, lines.tolist())), object)


def _rows_of(matrix: sp.csr_array, entries: np.ndarray) -> list[tuple[list[Value], list[float]]]:
    """For each row, the entries that it has weights for, and those weights."""
    values, weights, starts = (
        entries.ravel(order="F")[matrix.indices].tolist(),
        matrix.data.tolist(),
        matrix.indptr.tolist(),
    )
    return [(values[span], weights[span]) for span in map(slice, starts[:-1], starts[1:])]


def _with_stand_ins(expression: Any, value: float) -> tuple[Any, list[tuple[Any, cp.Variable]]]:
    """A copy with new variables of that value for the arguments that vary, and those arguments with them."""
    arguments: list[Any] = []
    stand_ins = []
    for argument in expression.args:
        if argument.variables():
            arguments.append(cp.Variable(argument.shape, value=np.full(argument.shape, value)))
            stand_ins.append((argument, arguments[-1]))
        else:
            arguments.append(cp.Constant(constant_value(argument)))
    return expression.copy(arguments), stand_ins


def _jacobian(expression: Any, variable: cp.Variable) -> sp.csr_array:
    gradient, shape = expression.grad[variable], (variable.size, expression.size)
    matrix = sp.csr_array((gradient if sp.issparse(gradient) else np.reshape(gradient, shape)).T, dtype=float)
    matrix.eliminate_zeros()
    return matrix
