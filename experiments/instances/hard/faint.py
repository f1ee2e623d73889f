"""Terms that are tiny beside the others, on variables so large that they count.

Each construction multiplies some variables of an ordinary problem by a power of two. Slack rows then tie
those to the others, so that no choice of units undoes it.
"""

from fractions import Fraction

import numpy as np

from experiments.instances.hard import draws
from experiments.instances.hard.restating import substituted, with_rows
from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import rational
from experiments.judges.exact.case import Case
from experiments.judges.exact.evaluation import objective_value, product_value
from experiments.judges.exact.faces import optimal_point
from jaxmp import Linear, Problem, Product, ProductConstraint, Quadratic, QuadraticConstraint, SumOfProducts

BITS = (17, 60)  # of the multiples

_FAR = 2.0**64  # beyond any of those multiples


def in_the_objective(rng: Generator) -> Case:
    return _stretched(draws.enumerated(_sparse_problem(rng, draws.OBJECTIVES)), rng)


def in_a_quadratic_limit(rng: Generator) -> Case:
    """A quadratic objective, moved into a constraint on one more variable."""
    base = _sparse_problem(rng, ("quadratic", "sum of products"))
    n, x = len(base.bounds), optimal_point(base)
    wider = substituted(base, np.eye(n, n + 1), [*base.bounds, draws.pick(rng, ((-1e3, 1e3), (None, None)))])
    f, last = wider.objective, np.eye(n + 1)[n]
    assert not isinstance(f, Product)
    f = (
        Quadratic(f.Q, f.q - last, f.r)
        if isinstance(f, Quadratic)
        else SumOfProducts(f.C, f.e, f.D, f.g, linear=f.linear - last)
    )
    limit = QuadraticConstraint(f, **{"lb" if base.maximize else "ub": 0})
    problem = wider.replace(objective=Linear(last), quadratic_constraints=limit, maximize=base.maximize)
    return _stretched(Case(problem, np.array([*x, objective_value(base, x)])), rng, among=n)


def in_a_product_limit(rng: Generator) -> Case:
    """The same for a product, which is divided by the new variable."""
    base = _sparse_problem(rng, ("least product", "ratio"))
    n, x = len(base.bounds), optimal_point(base)
    wider = substituted(base, np.eye(n, n + 1), [*base.bounds, (2.0**-30, draws.pick(rng, (2.0**40, None)))])
    f, last = wider.objective, np.eye(n + 1)[n]
    assert isinstance(f, Product) and isinstance(base.objective, Product)
    ratio = Product(np.vstack([f.C, last]), np.append(f.d, 0), np.append(f.gamma, -1))
    limit = ProductConstraint(ratio, **{"lb" if base.maximize else "ub": 1})
    problem = wider.replace(objective=Product(last), product_constraints=limit, maximize=base.maximize)
    return _stretched(Case(problem, np.array([*x, product_value(base.objective, x)])), rng, among=n)


def beside_integers(rng: Generator) -> Case:
    """The last variable is a whole number from 0 to 2."""
    base = _sparse_problem(rng, ("linear", "linear", "least product", "quadratic"))
    n = len(base.bounds)
    base = base.replace(bounds=[*base.bounds[:-1], (0, 2)])
    points = []
    for value in range(3):
        try:
            points.append(optimal_point(base.replace(bounds=[*base.bounds[:-1], (value, value)])))
        except ValueError:  # no point is feasible
            continue
    case = draws.best_among(base.replace(integrality=np.eye(n)[-1]), points)
    return _stretched(case, rng, among=n - 1) if points else beside_integers(rng)


def along_a_ray(rng: Generator) -> Case:
    """Nothing limits y, and only a faint term makes the objective fall as it grows."""
    problem = Problem(_falling_with_y(rng), bounds=[(0, 1), (0, None), (0, 1)])
    return Case(_tied(problem, np.array([False, True, False]), rng), rational([1, 0, 0]), rational([0, 1, 0]))


def feasible_far_away(rng: Generator) -> Case:
    """The same function must be negative, which it is only for a large y. The greatest x is wanted."""
    f, reach = _falling_with_y(rng), draws.pick(rng, (_FAR, np.inf))
    limits = [QuadraticConstraint(f, ub=-1), QuadraticConstraint(Quadratic(np.diag([2, 0, 0])), ub=4)]
    bounds = [(0, 1), (0, reach), (0, 1)]
    problem = Problem(
        Linear([1, 0, 0]), bounds=bounds, quadratic_constraints=limits[: rng.integers(1, 3)], maximize=True
    )
    return Case(_tied(problem, np.array([False, True, False]), rng), rational([1, _FAR, 0]))


def _falling_with_y(rng: Generator) -> Quadratic | SumOfProducts:
    """A function of (x, y, z) that tends to −∞ along (1, y, 0), by a faint term alone."""
    faint, (a, b) = 2.0 ** -rng.integers(*BITS), draws.quarters(rng, 0.25, 2, 2)
    square, cross = np.diag([2 * a, 0, 2 * b]), np.outer([1, 0, 0], [0, -2 * faint, 0])
    functions = (
        Quadratic(square + cross),
        Quadratic(square + np.diag([0, -faint, 0])),
        Quadratic(square, [1, -faint, 0]),
        Quadratic(square + np.outer([0, 0, 2], [0, 1, 0]), [0, -faint, 0]),
        SumOfProducts([[a, -faint, 0], [0, 0, b]], 0, [[1, 0, 0], [0, 0, 1]], 0),
        SumOfProducts([[a, 0, 0], [0, -faint, 0]], 0, [[1, 0, 0], [1, 0, 0]], 0),
    )
    return draws.pick(rng, functions)


def _sparse_problem(rng: Generator, kinds: tuple[str, ...]) -> Problem:
    """Half of them have no rows, and the quadratics have few terms, so that a faint one often decides."""
    problem = draws.polytope_problem(rng, int(rng.integers(2, 4)), kinds)
    f, n = problem.objective, len(problem.bounds)
    if isinstance(f, Quadratic):
        problem = problem.replace(
            objective=Quadratic(f.Q * (rng.random((n, n)) < 0.6), f.q * rng.integers(2, size=n))
        )
    if rng.random() < 0.5:
        nothing = dict.fromkeys(("A_ub", "b_ub", "A_eq", "b_eq"))
        problem = problem.replace(**nothing, bounds=np.minimum(problem.bounds, 1))
    return problem


def _stretched(case: Case, rng: Generator, among: int | None = None) -> Case:
    """Some of the first variables become large. Their limits may be rows, and an idle one may join."""
    problem, n = case.problem, len(case.problem.bounds)
    among = among or n
    is_large = np.isin(np.arange(n), rng.permutation(among)[: max(1, among - int(rng.integers(1, 3)))])
    multiples = np.where(is_large, 2.0 ** rng.integers(*BITS), 1.0)
    bounds, idle = problem.bounds * multiples[:, None], int(rng.integers(2))
    limits, by_rows = bounds[:, 1].copy(), is_large & (rng.random(n) < 0.3)
    bounds[by_rows, 1] = np.inf
    stretched = substituted(problem, np.eye(n, n + idle) / multiples[:, None], [*bounds, *[(0, None)] * idle])
    stretched = with_rows(stretched, np.eye(n, n + idle)[by_rows], limits[by_rows])
    if problem.integrality is not None:
        stretched = stretched.replace(integrality=[*problem.integrality, *[0] * idle])
    point = None if case.point is None else np.append(case.point * rational(multiples), [Fraction(0)] * idle)
    return Case(_tied(stretched, np.pad(is_large, (0, idle)), rng), point)


def _tied(problem: Problem, is_large: np.ndarray, rng: Generator) -> Problem:
    """With rows that always hold, and give ordinary entries to the large variables. Those are at least 0."""
    count, upper = draws.pick(rng, (1, 2, 6, 20)), problem.bounds[:, 1]
    is_small = ~is_large & (upper <= 10)
    rows = draws.quarters(rng, 0.25, 2, count, len(upper)) * (1.0 * is_small - is_large)
    return with_rows(problem, rows, rows @ np.where(is_small, upper, 0) + draws.quarters(rng, 0, 1, count))


VARIANTS = (
    in_the_objective,
    in_a_quadratic_limit,
    in_the_objective,
    in_a_product_limit,
    beside_integers,
    in_a_quadratic_limit,
    along_a_ray,
    feasible_far_away,
)
