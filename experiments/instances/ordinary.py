"""Seeded small instances for checking answers, and restatements of a problem in other units."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxmp
from experiments.instances.models import indivisible_goods
from experiments.instances.sparse import small_model
from jaxmp import Linear, Problem, Product, ProductConstraint, Quadratic, QuadraticConstraint, SumOfProducts
from jaxmp.base.arrays import dense
from jaxmp.interfaces.families import FAMILIES
from jaxmp.problem import integers_of, map_arrays

Generator = np.random.Generator


def from_families(seed: int) -> Problem:
    """Each of the six families in turn, minimised and then maximised."""
    rng, family = np.random.default_rng([seed, 1]), FAMILIES[seed % 6]
    p = 2 if family == "two-factor" else int(rng.integers(2, 7))
    problem = jaxmp.random_problem(family, p, int(rng.integers(2, 13)), int(rng.integers(3, 21)), seed)
    return problem.replace(maximize=seed // 6 % 2 == 1)


def signed_sum(p: int, m: int, n: int, seed: int) -> Problem:
    """A sum of p products of any signs, and a linear term, on the region of the opposed family."""
    rng = np.random.default_rng([seed, 5])
    C, D, (e, g) = rng.uniform(-1, 1, (p, n)), rng.uniform(-1, 1, (p, n)), rng.uniform(-1, 1, (2, p))
    objective = SumOfProducts(C, e, D, g, linear=rng.uniform(-1, 1, n))
    return jaxmp.random_problem("opposed", p, m, n, seed).replace(objective=objective)


def wider(seed: int) -> Problem:
    """Products, signed sums of products and quadratics, mostly under product constraints that bind."""
    rng = np.random.default_rng([seed, 2])
    n, m, p = rng.integers(2, 11), rng.integers(1, 6), rng.integers(1, 4)

    def signed(*shape: Any) -> np.ndarray:
        return rng.uniform(-1, 1, shape)

    def product(p: Any) -> Product:
        C = signed(p, n)
        gamma = rng.uniform(0.3, 2, p) * rng.choice([1, 1, -1], p)
        return Product(C, rng.uniform(0.05, 1, p) - np.minimum(C, 0).sum(axis=1), gamma)

    objective: Any = product(p + 1)
    if seed % 3 == 1:
        objective = SumOfProducts(signed(p, n), signed(p), signed(p, n), signed(p), linear=signed(n))
    elif seed % 3 == 2:
        objective = Quadratic(signed(n, n), signed(n))
    inner, A, E = rng.uniform(0.2, 0.8, n), signed(m, n), signed(int(rng.random() < 0.3), n)
    constraints = []
    for _ in range(rng.integers(1 if seed % 3 == 0 else 0, 3)):
        # The limits pass close by an inner point, so they cut the region about in half.
        f = product(rng.integers(2, 4))
        level = np.prod((f.C @ inner + f.d) ** f.gamma)
        limits = [(0, 1.02), (0.98, np.inf), (0.9, 1.1), (1, 1)][rng.choice(4, p=[0.4, 0.35, 0.2, 0.05])]
        constraints.append(ProductConstraint(f, *level * np.array(limits)))
    rows = {"A_ub": A, "b_ub": A @ inner + rng.uniform(0, 1, m), "A_eq": E, "b_eq": E @ inner}
    return Problem(objective, **rows, bounds=(0, 1), product_constraints=constraints, maximize=seed % 2 == 1)


def low_rank_qp(concave: int, convex: int, n: int, seed: int) -> jaxmp.Problem:
    """A QP over [0, 1]ⁿ and 20 rows, whose Q has that many negative and positive eigenvalues."""
    rng = np.random.default_rng([concave, convex, n, seed])
    directions = np.linalg.qr(rng.normal(size=(n, concave + convex)))[0]
    values = rng.uniform(0.5, 2, concave + convex) * np.repeat([-1, 1], [concave, convex])
    Q, A = directions * values @ directions.T, rng.uniform(-1, 1, (20, n))
    objective = jaxmp.Quadratic(Q, 0.1 * rng.normal(size=n) - Q.sum(axis=1) / 2)
    return jaxmp.Problem(objective, A_ub=A, b_ub=A.sum(axis=1) / 2 + 1, bounds=(0, 1))


def box_qp(n: int, density: int, seed: int, reach: int = 50) -> Problem:
    """Maximise ½xᵀQx + q·x on [0, 1]ⁿ, with integers to ±`reach` in q, and ±50 in `density` % of Q."""
    rng = np.random.default_rng([n, density, seed])
    upper = np.triu(rng.integers(-50, 51, (n, n)) * (rng.random((n, n)) < density / 100))
    return Problem(
        Quadratic(upper + np.triu(upper, 1).T, rng.integers(-reach, reach + 1, n)),
        bounds=(0, 1),
        maximize=True,
    )


def many_directions(seed: int) -> Problem:
    """By turns a box QP, a QP under some rows, and a product, with five or so concave directions."""
    rng = np.random.default_rng([seed, 14])
    n, m = int(rng.integers(10, 15)), int(rng.integers(1, 5))
    if seed % 3 == 2:
        p = int(rng.integers(5, 8))
        product = jaxmp.random_problem("opposed", p, m, n, seed)
        gamma = rng.uniform(0.5, 2, p) * rng.choice([1, -1], p, p=[0.85, 0.15])
        f = product.objective
        assert isinstance(f, Product)
        return product.replace(objective=Product(f.C, f.d, gamma))
    box = box_qp(n, int(rng.choice([40, 100])), seed)
    lower = rng.integers(-2, 2, n)
    bounds = np.column_stack([lower, lower + rng.choice(4, n, p=[0.05, 0.55, 0.2, 0.2])])
    if seed % 3 == 0:
        return box.replace(bounds=bounds)
    A = rng.integers(-5, 6, (m + 1, n)) * (rng.random(n) < 0.8)
    b, equalities = A @ bounds.mean(axis=1), int(rng.integers(2))
    return box.replace(A_ub=A[1:], b_ub=b[1:] + 1, A_eq=A[:equalities], b_eq=b[:equalities], bounds=bounds)


def degenerate(seed: int) -> Problem:
    """Small integers: ties, factors that reach zero, flat directions, open and empty regions."""
    rng = np.random.default_rng([seed, 3])
    n, m, p = rng.integers(1, 5) + 5 * (rng.random() < 0.15), rng.integers(0, 5), rng.integers(1, 4)

    def whole(low: int, high: int, *shape: Any) -> np.ndarray:
        return rng.integers(low, high + 1, shape) * (rng.random(shape) < 0.75)

    def product(p: Any) -> Product:
        return Product(whole(0, 3, p, n), whole(0, 3, p), rng.choice([-2, -1, -0.5, 0.5, 1, 1, 1, 2], p))

    objective: Any = product(p + rng.integers(0, 2))
    if seed % 4 == 2:
        factors = whole(-2, 2, p, n), whole(-2, 2, p), whole(-2, 2, p, n), whole(-2, 2, p)
        objective = SumOfProducts(*factors, linear=whole(-2, 2, n))
    elif seed % 4 == 3:
        objective = Quadratic(whole(-3, 3, n, n), whole(-3, 3, n))
    constraints = []
    if rng.random() < 0.25:
        limit = float(rng.choice([0.5, 1, 2, 4, 9]))
        constraints = [ProductConstraint(product(2), *[(0, limit), (limit, np.inf)][rng.integers(2)])]
    signs = [0, 0, 1] if constraints or seed % 4 < 2 else [0, 0, -2, -np.inf]
    lower = rng.choice(signs, n).astype(float)
    widths = rng.choice([0, 1, 2, 2, 4, 4] + [np.inf] * 6 * (rng.random() < 0.4), n)
    inner = np.maximum(lower, -1) + np.minimum(widths, rng.integers(0, 3, n))
    A, E = whole(-3, 3, m, n), whole(-2, 2, int(rng.random() < 0.25), n)
    return Problem(
        objective,
        A_ub=A,
        b_ub=A @ inner + whole(0, 3, m) - 3 * (rng.random(m) < 0.05),
        A_eq=E,
        b_eq=E @ inner,
        bounds=np.stack([lower, np.maximum(lower, -1) + widths], axis=1),
        product_constraints=constraints,
        maximize=bool(rng.integers(2)),
    )


def with_integers(seed: int) -> Problem:
    """By turns: small integers as data, real data on a stretched box, and goods that some value at 0."""
    rng = np.random.default_rng([seed, 15])
    if seed % 4 == 3:
        agents, goods = int(rng.integers(2, 5)), int(rng.integers(2, 7))
        problem = indivisible_goods(agents, goods, seed)
        f, is_mixed = problem.objective, rng.random() < 0.4
        assert isinstance(f, Product)
        values = dense(f.C) * (rng.random(f.C.shape) < 0.7) * rng.choice([1, rng.random()])
        whole = np.tile(rng.random(goods) < 0.7, agents) if is_mixed else 1
        return problem.replace(
            objective=Product(values, 0, rng.choice([1, 1, 0.5, 2], agents)),
            A_eq=dense(problem.A_eq),
            integrality=whole,
        )
    problem = wider(seed // 4) if seed % 4 == 2 else degenerate(seed // 2)
    n = len(problem.bounds)
    if seed % 4 == 2:
        problem = _in_columns(problem, 1 / rng.choice([1, 2, 3, 7.5, 40], n))
    is_mixed = rng.random() < 0.5 or (seed % 4 == 2 and len(problem.b_eq) > 0)
    return problem.replace(integrality=rng.random(n) < 0.5 if is_mixed else 1)


def with_quadratic_constraints(seed: int) -> Problem:
    """Real data in a box, or small integers on a region that may be open. A fifth have integer variables."""
    rng = np.random.default_rng([seed, 16])
    problem = wider(seed // 2) if seed % 2 else degenerate(seed // 2)
    n, constraints = len(problem.bounds), []

    def drawn(*shape: Any) -> np.ndarray:
        entries = rng.uniform(-1, 1, shape) if seed % 2 else rng.integers(-2, 3, shape)
        return entries * (rng.random(shape) < min(0.75, 3 / n))

    inner = np.clip(rng.uniform(0.2, 0.8, n) if seed % 2 else rng.integers(0, 3, n), *problem.bounds.T)
    for _ in range(rng.integers(1, 3)):
        p, form = rng.integers(1, 3), rng.integers(3)
        C, e = drawn(p, n), drawn(p)
        f = SumOfProducts(C, e, *((C, e) if form == 0 else (drawn(p, n), drawn(p))), linear=drawn(n))
        level, room = (f.C @ inner + f.e) @ (f.D @ inner + f.g) + f.linear @ inner, 0.05 if seed % 2 else 1
        as_matrix = Quadratic(2 * f.C.T @ f.D, f.g @ f.C + f.e @ f.D + f.linear, f.e @ f.g)
        limits = [(-np.inf, room), (-room, np.inf), (-room, room), (0, 0)][
            rng.choice(4, p=[0.4, 0.25, 0.1, 0.25])
        ]
        constraints.append(QuadraticConstraint(as_matrix if form == 2 else f, *level + np.array(limits)))
    objective = Linear(rng.integers(-3, 4, n)) if rng.random() < 0.3 else problem.objective
    integers = (rng.random(n) < 0.5) & (rng.random() < 0.2)
    return problem.replace(objective=objective, quadratic_constraints=constraints, integrality=integers)


def few_variables(seed: int) -> Problem:
    """Many factors over a box alone. Some are multiples of others but for a term or two, of either sign."""
    rng = np.random.default_rng([seed, 27])
    n, count = rng.integers(1, 5), 4
    lower = rng.choice([0.0, 0.0, -1.0, 0.3], n)
    upper = lower + rng.choice([1.0, 1.0, 2.5, 0.0], n, p=[0.4, 0.3, 0.25, 0.05])
    below = rng.exponential(size=(count, n)) * rng.choice([1, 1, 1, 0, rng.choice([1, -1])], (count, n))
    excess = rng.exponential(size=(count, n)) * (rng.random((count, n)) < 0.4) * rng.choice([1, 1, 1, -1])
    C = np.vstack([below + excess * 10 ** rng.uniform(-1, 1), below])
    d = np.tile(10 ** rng.uniform(-2, 0, count), 2) - np.minimum(C * lower, C * upper).sum(axis=1)
    weights = np.tile(rng.choice([1.0, 0.5, 2.0], count), 2) if rng.random() < 0.7 else rng.random(2 * count)
    order, scales = rng.permutation(2 * count), rng.choice([1.0, 1.0, 3.0, 0.1], 2 * count)
    product = Product(
        (scales[:, None] * C)[order], (scales * d)[order], (weights * np.repeat([1, -1], count))[order]
    )
    return Problem(product, bounds=np.column_stack([lower, upper]), maximize=bool(rng.random() < 0.75))


def wide(seed: int) -> Problem:
    """Few factors and rows in hundreds of variables. Some have ties, equalities, open ends or no point."""
    rng, family = np.random.default_rng([seed, 27]), FAMILIES[seed % 6]
    p, m, n = 2 if family == "two-factor" else rng.integers(2, 5), rng.integers(3, 11), rng.integers(204, 260)
    problem = jaxmp.random_problem(family, int(p), int(m), int(n), seed)
    A, b = dense(problem.A_ub), problem.b_ub
    if rng.random() < 0.4:
        A, b = np.round(2 * A), np.round(2 * b)
    if rng.random() < 0.15:
        A, b = np.vstack([A, -A[:2].sum(axis=0)]), np.append(b, rng.choice([-1, 0, 1]) - b[:2].sum())
    equalities = int(rng.integers(3))
    rows = {"A_ub": A[equalities:], "b_ub": b[equalities:], "A_eq": A[:equalities], "b_eq": b[:equalities]}
    return problem.replace(**rows, maximize=bool(rng.random() < 0.25))


KINDS: dict[str, Callable[[int], Problem]] = {
    "families": from_families,
    "wider": wider,
    "directions": many_directions,
    "degenerate": degenerate,
    "integers": with_integers,
    "bilinear": with_quadratic_constraints,
    "sparse": small_model,
    "few": few_variables,
    "wide": wide,
}


def in_other_units(problem: Problem, rng: Generator) -> tuple[Problem, np.ndarray, float]:
    """Rows, factors and continuous variables rescaled by up to 1e±5, and the objective by up to 1e±9.

    Returns the problem in y = x / columns, the columns, and the logarithm of the objective's multiple.
    """

    def units(count: int) -> np.ndarray:
        return 10 ** rng.uniform(-5, 5, count)

    def multiple(f: Any, size: float) -> tuple[Any, float]:
        if isinstance(f, Product):
            rows = units(len(f.d))
            return Product(rows[:, None] * f.C, rows * f.d, f.gamma), f.gamma @ np.log(rows)
        if isinstance(f, Quadratic):
            return Quadratic(size * f.Q, size * f.q, size * f.r), np.log(size)
        left = units(len(f.e))
        right = size / left
        factors = left[:, None] * f.C, left * f.e, right[:, None] * f.D, right * f.g
        return SumOfProducts(*factors, linear=size * f.linear, constant=size * f.constant), np.log(size)

    columns = np.where(integers_of(problem), 1.0, units(len(problem.bounds)))
    objective, shift = multiple(problem.objective, 10.0 ** rng.choice([-9, 0, 9]))
    products = [
        ProductConstraint(scaled, old.lb * np.exp(moved), old.ub * np.exp(moved))
        for old in problem.product_constraints
        for scaled, moved in [multiple(old.product, 1.0)]
    ]
    quadratics = [
        QuadraticConstraint(multiple(old.function, size)[0], size * old.lb, size * old.ub)
        for old, size in zip(
            problem.quadratic_constraints, units(len(problem.quadratic_constraints)), strict=True
        )
    ]
    ub, eq = units(len(problem.b_ub)), units(len(problem.b_eq))
    restated = problem.replace(
        objective=objective,
        A_ub=ub[:, None] * problem.A_ub,
        b_ub=ub * problem.b_ub,
        A_eq=eq[:, None] * problem.A_eq,
        b_eq=eq * problem.b_eq,
        product_constraints=products,
        quadratic_constraints=quadratics,
    )
    return _in_columns(restated, columns), columns, float(shift)


def _in_columns(problem: Problem, columns: np.ndarray) -> Problem:
    """The problem in y = x / columns."""

    def rescaled(path: str, array: np.ndarray, rank: int) -> np.ndarray:
        name = path.rpartition(".")[2]
        if name == "bounds":
            return array / columns[:, None]
        array = array * columns if rank == 2 or name in ("q", "linear", "c") else array
        return array * columns[:, None] if name == "Q" else array

    return map_arrays(rescaled, problem)
