"""A `Function` that is a product, a sum of logarithms or a quadratic whatever its data, as that class.

This is array code, so it serves stacks and transforms. The stage itself checks that no factor goes negative.
"""

import weakref
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import EPS, TINY
from jaxmp.first_stage.gate import OPEN, Staged
from jaxmp.lowering.formulas.terms import (
    NoClass,
    Reduction,
    Term,
    exponential,
    factor_pairs,
    is_quadratic,
    suits_a_matrix,
    weighted,
)
from jaxmp.modelling import expressions as e
from jaxmp.modelling.expressions import Expression, Space, Terms, Value
from jaxmp.modelling.graph import Graph, graph_of
from jaxmp.problem import Function, Problem, Product, Quadratic, SumOfProducts

_MOST_ENTRIES = 50_000  # of a graph, and of a class's arrays. The stage takes nothing so large


class ProductInDisguise(Product):
    """The formula is `sign` times the product, or else the product's logarithm."""

    sign: float
    is_logarithm: bool
    _static: ClassVar = ("sign", "is_logarithm")
    is_logarithmic = False


ProductInDisguise.__module__ = __name__  # where pickle will find it


class _Recipe(NamedTuple):
    kind: Any
    static: tuple[Any, ...]
    arrays: list[np.ndarray | tuple[Graph, tuple[int, ...]]]  # each as it is, or as a function of the data


_RECIPES: weakref.WeakKeyDictionary[Graph, _Recipe | None] = weakref.WeakKeyDictionary()


def undisguised(problem: Problem, *, in_outline: bool = False) -> Problem:
    """Any other problem stays as it is. An outline has only the shapes, and the arrays that need no data."""
    f = problem.objective
    if type(f) is not Function or (recipe := _recipe(f.graph)) is None:
        return problem
    if recipe.kind is not ProductInDisguise and (problem.nonlinear or problem.integrality):
        return problem  # the graph shows which products of variables a quadratic has

    def array(given: np.ndarray | tuple[Graph, tuple[int, ...]]) -> Array:
        xp, leading = namespace(f.data), f.data.shape[:-1]
        if isinstance(given, np.ndarray):
            return given if in_outline else xp.broadcast_to(given, leading + given.shape)
        graph, shape = given
        if in_outline:
            return jax.ShapeDtypeStruct(shape, float)
        values = graph.at(f.data, graph.weights).reshape(leading + shape)
        # The stage would pass over a factor whose exponent is 0, and so over its domain.
        return (
            xp.where(values == 0, xp.nan, values) if given is recipe.arrays[-1] and recipe.static else values
        )

    with np.errstate(all="ignore"):
        return with_objective(
            problem, recipe.kind.tree_unflatten(recipe.static, map(array, recipe.arrays)), problem.maximize
        )


def as_product(problem: Problem) -> Problem:
    """What the stage solves in place of an undisguised problem."""
    if type(f := problem.objective) is not ProductInDisguise:
        return problem
    return with_objective(
        problem, Product.tree_unflatten((), (f.C, f.d, f.gamma)), problem.maximize == (f.sign > 0)
    )


def in_the_formulas_terms(problem: Problem, staged: Staged) -> Staged:
    """The stage's word on `as_product`, for the undisguised problem.

    An instance that stays open keeps no bound, since that may hold only where no factor is negative.
    """
    if type(f := problem.objective) is not ProductInDisguise:
        return staged
    xp, is_proven = namespace(staged.x), staged.reason == int(Reason.PROVEN)
    if not f.is_logarithm:
        sign = problem.sign * f.sign
        with np.errstate(all="ignore"):
            size, end = xp.exp(sign * staged.value), xp.exp(sign * staged.bound)
            scale = xp.where(is_proven, f.sign * size, 1.0)[..., None]
            multipliers, slopes = staged.multipliers * scale, staged.slopes * scale
        is_lost = (is_proven & (size < TINY)) | (size == xp.inf)
        staged = staged._replace(
            reason=xp.where(is_lost, int(OPEN), staged.reason),
            value=sign * size,
            bound=xp.where(staged.bound == xp.inf, xp.inf, end * (sign - 2 * EPS)),
            floor=0 * staged.floor,
            multipliers=multipliers,
            slopes=slopes,
        )
    is_open = (staged.reason == int(OPEN)) | xp.isinf(staged.value)  # a formula is undefined at a pole
    return staged._replace(
        reason=xp.where(is_open, int(OPEN), staged.reason), bound=xp.where(is_open, -xp.inf, staged.bound)
    )


def with_objective(problem: Problem, f: Any, maximize: bool) -> Problem:
    rows = problem.A_ub, problem.b_ub, problem.A_eq, problem.b_eq, problem.bounds
    limits = problem.product_constraints, problem.quadratic_constraints, problem.constraints
    return Problem.tree_unflatten((maximize, None, None, problem.integrality), [f, *limits, *rows])


def _recipe(graph: Graph) -> _Recipe | None:
    if graph not in _RECIPES:
        try:
            _RECIPES[graph] = _new_recipe(graph) if len(graph.columns) <= _MOST_ENTRIES else None
        except (NoClass, ValueError, ZeroDivisionError):  # the host has the word on a bad number
            _RECIPES[graph] = None
    return _RECIPES[graph]


def _new_recipe(graph: Graph) -> _Recipe:
    """The graph is made again, with its weights as expressions of the data. Raises `NoClass`."""
    space, (data, weights) = Space(graph.n), graph.unknown_weights()
    [value] = graph.expressions(space, weights)
    reduction = Reduction(space, [value])
    affine, terms = reduction.split(value)
    if reduction.has_dropped or space.guards_of(value) or len(terms) * graph.n > _MOST_ENTRIES:
        raise NoClass
    kind, static, arrays = _as_a_class(space, affine, terms)
    if kind is not ProductInDisguise and any(map(space.is_partial, space.terms_of(value))):  # as 1/(1/x) is
        raise NoClass
    return _Recipe(kind, static, [_of_data(data, np.array(each, object)) for each in arrays])


def _as_a_class(
    space: Space, affine: Terms, terms: list[tuple[Value, Term]]
) -> tuple[Any, tuple[Any, ...], list[Any]]:
    """The class, its static fields, and its arrays as lists."""

    def dense(rows: list[Terms]) -> tuple[np.ndarray, list[Value]]:
        matrix = np.array([[row.get(1 + j, 0.0) for j in range(space.n)] for row in rows], object)
        return matrix.reshape(len(rows), space.n), [row.get(0, 0.0) for row in rows]

    is_logarithm = bool(terms) and terms[0][1].is_logarithm
    if is_logarithm or not all(is_quadratic(term) for _, term in terms):
        term = exponential(affine, terms) if is_logarithm else weighted(terms, affine)
        factors = (term if abs(term.coefficient) == 1 else term.with_size_as_factor()).factors
        arrays = [*dense([factor.row for factor in factors]), [factor.exponent for factor in factors]]
        return ProductInDisguise, (float(np.sign(term.coefficient)), is_logarithm), arrays
    pairs, ([linear], [constant]) = factor_pairs(space, terms), dense([affine])
    if not suits_a_matrix(pairs, space.n):
        return (
            SumOfProducts,
            (),
            [*dense([u for u, _ in pairs]), *dense([v for _, v in pairs]), linear, constant],
        )
    parts: list[list[tuple[Value, Value]]] = [[] for _ in range(space.n)]
    for u, v in pairs:
        [(j, weight)] = u.items()
        parts[j - 1].append((space.of_terms(v), 2.0 * weight))
    rows = [
        space.terms_of(e.total([row for row, _ in each], [weight for _, weight in each])) for each in parts
    ]
    return Quadratic, (), [dense(rows)[0], linear, constant]


def _of_data(data: Space, values: np.ndarray) -> np.ndarray | tuple[Graph, tuple[int, ...]]:
    if not any(type(each) is Expression for each in values.flat):
        return values.astype(float)
    return graph_of(data, values.ravel().tolist()), values.shape
