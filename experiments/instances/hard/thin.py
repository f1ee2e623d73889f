"""Optima with multipliers so large that a violation within the feasibility tolerance buys more than tol."""

from fractions import Fraction

import numpy as np

from experiments.instances.hard import draws
from experiments.instances.hard.geometric import cheapest_point
from experiments.instances.hard.restating import Objective, substituted
from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import power, rational
from experiments.judges.exact.case import Case
from experiments.judges.exact.evaluation import product_value
from jaxmp import Problem, Product, ProductConstraint

# By what powers of ten a relative violation is magnified in the value. From 1.3 on, 1e-7 exceeds the gap.
LEVERAGE = (2, 6)

# By what powers of ten a wedge is longer than it is wide.
SLENDERNESS = (2, 8)


def pool_cycle(rng: Generator) -> Case:
    """Arbitrage round a cycle of constant-product pools whose prices almost agree.

    Paying t into a pool with the reserves (R, S) and the fee f yields S·f·t / (R + f·t). These compose to
    A·t / (1 + B·t), so the profit is greatest at t = (√A − 1) / B.
    """
    count, fee = int(rng.integers(2, 4)), draws.pick(rng, (1, 0.997, 0.9995))
    # Whole reserves up to 1e7 have an exact product.
    reserves = np.round(10 ** rng.uniform(3, 6.5, (count, 1)) * rng.uniform(0.7, 1.4, (count, 2)))
    rate_before_last = np.prod(fee * reserves[:-1, 1] / reserves[:-1, 0])
    edge = 10 ** rng.uniform(-3.5, -1.5)
    reserves[-1, 1] = np.ceil(reserves[-1, 0] * (1 + edge) / (fee * rate_before_last))

    kept, A, B = Fraction(fee), Fraction(1), Fraction(0)
    for R, S in rational(reserves):
        A, B = A * kept * S / R, B + A * kept / R
    amounts = [(power(A, 0.5) - 1) / B]
    for R, S in rational(reserves):
        amounts.append(S * kept * amounts[-1] / (R + kept * amounts[-1]))

    # Each pool has its own two variables, linked by rows, or else its yield is the next one's payment.
    stride = draws.pick(rng, (1, 2))
    axes = np.eye(stride * (count - 1) + 2)
    paid, taken = axes[:-1:stride], axes[1::stride]
    point = rational(np.zeros(len(axes)))
    point[:-1:stride], point[1::stride] = amounts[:-1], amounts[1:]
    bounds = np.tile([0, np.inf], (len(axes), 1))
    bounds[1::stride, 1] = reserves[:, 1]
    links = (paid[1:] - taken[:-1])[: (stride - 1) * count]
    pools = [
        ProductConstraint(Product([fee * into, -out], pool), pool.prod())
        for into, out, pool in zip(paid, taken, reserves, strict=True)
    ]
    profit = draws.linear(taken[-1] - paid[0])
    problem = Problem(profit, A_ub=links, b_ub=0, bounds=bounds, product_constraints=pools, maximize=True)
    return Case(problem, point)


def net_cost(rng: Generator) -> Case:
    """A large linear cost under a lower limit on a monomial, less a revenue that almost cancels it."""
    n = int(rng.integers(2, 5))
    exponents, limit = draws.quarters(rng, 0.5, 2, n), draws.magnitude(rng, 0, 3)
    costs = draws.magnitude(rng, *LEVERAGE) * rng.uniform(0.2, 1, n)
    point = cheapest_point(costs, exponents, limit)
    objective = draws.linear(costs, -round(float(rational(costs) @ point)))
    constraint = ProductConstraint(Product(np.eye(n), 0, exponents), limit, draws.pick(rng, (limit, np.inf)))
    box = point.astype(float)[:, None] * draws.pick(rng, ([0.5, 2], [0, 10], [0.1, np.inf]))
    return Case(Problem(objective, bounds=box, product_constraints=[constraint]), point)


def narrow_margin(rng: Generator) -> Case:
    """A constraint forces x₀ almost up to a ceiling, and the room that is left is a factor to maximise."""
    n = int(rng.integers(2, 5))
    upper = np.array([draws.magnitude(rng, 0, 4) for _ in range(n)])
    nearly = np.append(upper[0] * (1 - 1 / draws.magnitude(rng, *LEVERAGE)), upper[1:])
    weights, axes, point = draws.quarters(rng, 0.5, 2, n), np.eye(n), rational(upper)
    objective = Product(np.vstack([-axes[0], axes[1:]]), np.append(upper[0], np.ones(n - 1)), weights)
    bounds = np.stack([upper * draws.pick(rng, (0, 0.5)), upper], axis=1)
    if rng.random() < 0.4:
        least = weights @ nearly
        point[0] = (Fraction(least) - rational(weights[1:]) @ point[1:]) / Fraction(weights[0])
        return Case(Problem(objective, A_ub=-weights, b_ub=-least, bounds=bounds, maximize=True), point)
    least = np.prod(nearly**weights)
    others = product_value(Product(axes[1:], 0, weights[1:]), point)
    point[0] = power(Fraction(least) / others, 1 / Fraction(weights[0]))
    constraint = ProductConstraint(Product(axes, 0, weights), least)
    return Case(Problem(objective, bounds=bounds, product_constraints=[constraint], maximize=True), point)


def small_exponents(rng: Generator) -> Case:
    """A limit on a high root of a monomial, where 1e-7 in logarithms is a long way."""
    n = int(rng.integers(2, 5))
    weights, costs = draws.quarters(rng, 0.5, 2, n), draws.quarters(rng, 1, 5, n)
    exponents = weights / draws.magnitude(rng, 2, 4)
    limit = float(np.prod(rng.uniform(1, 20, n) ** exponents))
    point = cheapest_point(costs, exponents, limit)
    objective = draws.pick(rng, (draws.linear(costs), Product(costs, 0, 2)))
    constraint = ProductConstraint(Product(np.eye(n), 0, exponents), limit)
    return Case(Problem(objective, bounds=(0.01, 1000), product_constraints=[constraint]), point)


def lens(rng: Generator) -> Case:
    """A row a·x + b·y ≤ c cuts a thin lens from x·y ≥ limit, and the objective pulls x to one of its tips."""
    (a, b), limit = draws.quarters(rng, 0.5, 4, 2), draws.magnitude(rng, 0, 6)
    # The multiplier is about the inverse square root of the lens's thickness.
    c = 2 * np.sqrt(a * b * limit) * (1 + 10 ** rng.uniform(-10, -4))
    side = draws.pick(rng, (1, -1))
    root = power(Fraction(c) ** 2 - 4 * Fraction(a * b) * Fraction(limit), 0.5)
    x = (Fraction(c) + side * root) / Fraction(2 * a)
    objectives: list[Objective] = [
        draws.linear([1, 0]),
        draws.linear([2, -1]),
        Product(np.eye(2), 1, [2, -1]),
    ]
    problem = Problem(
        draws.pick(rng, objectives),
        A_ub=[a, b],
        b_ub=c,
        product_constraints=[ProductConstraint(Product(np.eye(2)), limit)],
        maximize=side > 0,
    )
    return Case(problem, np.array([x, Fraction(limit) / x]))


def wedge(rng: Generator) -> Case:
    """Two rows that are almost opposite meet in a long thin wedge, whose tip moves far if either gives."""
    n = int(rng.integers(2, 4))
    tip, row = draws.quarters(rng, 1, 3, n), draws.quarters(rng, 0.5, 2, n) * np.append(1, -np.ones(n - 1))
    tilt = np.eye(n)[0] * draws.pick(rng, (1, -1)) / draws.magnitude(rng, *SLENDERNESS)
    A = np.array([row, tilt - row])
    objective, maximize = draws.enumerable_objective(rng, n, 4)
    return draws.enumerated(Problem(objective, A_ub=A, b_ub=A @ tip, bounds=(0, 4), maximize=maximize))


def large_terms(rng: Generator) -> Case:
    """A polytope of size 1 moved out so far that its rows' tolerance, which follows their terms, matters."""
    n = int(rng.integers(2, 4))
    base = draws.polytope_problem(rng, n, (*draws.FACTORED, "linear"))
    centre = np.array([draws.magnitude(rng, *LEVERAGE) for _ in range(n)])
    return draws.enumerated(substituted(base, np.eye(n), base.bounds + centre[:, None], -centre))


VARIANTS = (pool_cycle, net_cost, wedge, narrow_margin, pool_cycle, lens, large_terms, small_exponents)
