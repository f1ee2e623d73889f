"""A problem as the `DenseForm` of the compiled search, in array code with no branch on a value."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmp.base.arrays import Array
from jaxmp.base.tolerances import EPS, NOISE
from jaxmp.first_stage.form import DenseForm
from jaxmp.first_stage.units import exponents, is_ordinary, unit_of, variable_units
from jaxmp.form.atoms.atom import Atom
from jaxmp.form.atoms.log import Log
from jaxmp.form.atoms.square import Square
from jaxmp.lowering.checks import OPEN_END
from jaxmp.problem import Problem, Product, Quadratic, SumOfProducts, map_arrays, polyhedron_of

_FINEST = 1e-9  # a limit or an offset that is nearer to 0 in these units would be lost in the LPs' tolerances


class Scaled(NamedTuple):
    """The problem in the variables z = (x / unit, 1), to be minimised, with an objective yet to be split.

    A product is Σ weights·ln(functions·z). Any other objective is zᵀ·functions·z, for a symmetric matrix.
    """

    is_valid: Array  # the values are allowed, the units suit them, and no bounds cross
    unit: Array  # (n,)
    lower: Array  # (m + n + 1,): the limits of the rows and of z
    upper: Array
    rows: Array  # (m, n + 1): A_ub's above A_eq's
    row_units: Array  # (m,): the user's rows are these multiples
    functions: Array
    weights: Array = None
    magnitudes: Array = None  # the sizes of the terms of each entry of a quadratic's `functions`


class Dense(NamedTuple):
    form: DenseForm
    value_unit: Array  # the objective is this multiple of the form's
    variation: Array  # the most that one of a quadratic's terms changes over a unit of x


def scaled(problem: Problem) -> Scaled:
    """Check the values, and choose the units."""
    unit, given = variable_units(problem), polyhedron_of(problem)
    rows = given.A * unit
    row_units = unit_of(jnp.max(jnp.abs(rows), axis=1))
    lower = jnp.concatenate([given.row_lower / row_units, given.lower / unit, jnp.ones(1)])
    upper = jnp.concatenate([given.row_upper / row_units, given.upper / unit, jnp.ones(1)])
    rows = jnp.pad(rows / row_units[:, None], ((0, 0), (0, 1)))
    objective = _scaled_objective(problem, jnp.append(unit, 1.0))
    constants = [lower, upper]
    if problem.objective.is_logarithmic:
        constants.append(objective[0][:, -1] / unit_of(jnp.max(jnp.abs(objective[0]), axis=1)))
    sizes = jnp.abs(jnp.concatenate(constants))
    is_valid = has_valid_values(problem) & jnp.all((sizes == 0) | (sizes >= _FINEST))
    return Scaled(is_valid, unit, lower, upper, rows, row_units, *objective)


def lowered(problem: Problem, in_units: Scaled, has_convex: bool) -> Dense:
    f = problem.objective
    if f.is_logarithmic:
        return _as_logarithms(in_units, has_convex)
    return _as_squares(in_units, len(f.e) if isinstance(f, SumOfProducts) else len(problem.bounds))


def _as_logarithms(problem: Scaled, has_convex: bool) -> Dense:
    """The form of a product. Its factors are scaled too, which adds a constant to the logarithm."""
    functions, weights = problem.functions, problem.weights
    slopes = jnp.max(jnp.abs(functions[:, :-1]), axis=1)
    sizes = unit_of(jnp.where(slopes > 0, slopes, jnp.abs(functions[:, -1])))
    constants = weights * exponents(sizes) * jnp.log(2.0)
    last = _last(problem)
    factors = jnp.where(weights[:, None] == 0, last, functions / sizes[:, None])
    error = EPS * (len(weights) + 2) * jnp.sum(jnp.abs(constants))
    form = _form(problem, factors, weights, last * jnp.sum(constants), last * error, Log(), has_convex)
    return Dense(form, jnp.float64(1), jnp.float64(1))


def _as_squares(problem: Scaled, rank: int) -> Dense:
    """The form of a quadratic with at most `rank` eigenvalues of each sign.

    Whatever the squares leave out of it is measured, and charged as the form's `error`.
    """
    m, whole = len(problem.rows), problem.functions
    lower, upper = problem.lower[m:], problem.upper[m:]
    origin, is_fixed = jnp.clip(0, lower, upper), lower == upper

    # A term in which a fixed variable takes part is linear.
    is_linear = is_fixed | is_fixed[:, None]
    linear = jnp.where(is_fixed, 1.0, 2.0) * (whole @ jnp.where(is_fixed, origin, 0.0))
    curved = jnp.where(is_linear | ~problem.is_valid, 0.0, whole)
    weights, directions = _spectrum(curved, rank)
    directions = jnp.where(is_fixed, 0.0, directions)

    residual = curved - directions.T * weights @ directions
    terms = problem.magnitudes + jnp.abs(directions.T * weights) @ jnp.abs(directions)
    rounding = EPS * (len(whole) + len(weights)) * terms
    error = jnp.sum(jnp.abs(residual) + rounding, axis=1)  # since |zᵢzⱼ| ≤ (zᵢ² + zⱼ²) / 2

    widths = jnp.minimum(upper - lower, 1)
    slope = jnp.max(jnp.abs(2 * (whole @ origin) * widths))
    size = jnp.maximum(slope, jnp.max(jnp.abs(weights) * jnp.minimum(jnp.abs(directions) @ widths, 1) ** 2))
    unit = unit_of(size)
    form = _form(problem, directions, weights / unit, linear / unit, error / unit, Square(), True)
    return Dense(form, unit, size)


def _spectrum(matrix: Array, rank: int) -> tuple[Array, Array]:
    """The least and the greatest `rank` eigenvalues, with their vectors as rows. Noise becomes zeros."""
    vectors, values = jax.lax.linalg.eigh(matrix[:-1, :-1], symmetrize_input=False)
    rows = jnp.pad(vectors.T, ((0, 0), (0, 1)))
    if 2 * rank < len(values):
        values, rows = (jnp.concatenate([part[:rank], part[-rank:]]) for part in (values, rows))
    counts = jnp.abs(values) > NOISE * jnp.max(jnp.abs(values))
    return jnp.where(counts, values, 0.0), jnp.where(counts[:, None], rows, 0.0)


def has_valid_values(problem: Problem) -> Array:
    checks = [jnp.all(problem.bounds[:, 0] <= problem.bounds[:, 1])]
    map_arrays(
        lambda path, array, _: checks.append(
            jnp.all(is_ordinary(array) | (array == OPEN_END.get(path.rpartition(".")[2], jnp.nan)))
        ),
        problem,
    )
    return jnp.all(jnp.stack(checks))


def _scaled_objective(problem: Problem, unit: Array) -> tuple[Array, Array, Array]:
    """The last three fields of `Scaled`."""
    f, sign = problem.objective, problem.sign
    if isinstance(f, Product):
        return jnp.column_stack([f.C, f.d]) * unit, sign * f.gamma, None
    if isinstance(f, Quadratic):
        whole = jnp.block([[f.Q / 2, f.q[:, None]], [jnp.zeros_like(f.q), f.r]])
        magnitudes = jnp.abs(whole)
    else:
        left = jnp.vstack([jnp.column_stack([f.C, f.e]), jnp.append(jnp.zeros_like(f.linear), 1.0)])
        right = jnp.vstack([jnp.column_stack([f.D, f.g]), jnp.append(f.linear, f.constant)])
        whole, magnitudes = left.T @ right, len(left) * (jnp.abs(left.T) @ jnp.abs(right))
    units = unit * unit[:, None] / 2
    return sign * (whole + whole.T) * units, None, (magnitudes + magnitudes.T) * units


def _last(problem: Scaled) -> Array:
    count = problem.rows.shape[1]
    return 1.0 * (jnp.arange(count) == count - 1)


def _form(
    problem: Scaled,
    C: Array,
    weights: Array,
    linear: Array,
    error: Array,
    atom: Atom,
    has_convex: bool,
) -> DenseForm:
    free = jnp.full(len(weights), jnp.inf)
    lower, upper = jnp.concatenate([-free, problem.lower]), jnp.concatenate([free, problem.upper])
    return DenseForm(
        jnp.concatenate([C, problem.rows]), lower, upper, linear, weights, error, atom, has_convex
    )
