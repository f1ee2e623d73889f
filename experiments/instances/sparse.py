"""Seeded models with products of single variables, of the kinds that people bring."""

import itertools

import numpy as np
import scipy.sparse as sp

from jaxmp import Linear, Problem, Quadratic, QuadraticConstraint
from jaxmp.base.arrays import dense
from jaxmp.problem import map_arrays


def products(n: int, terms: list[tuple[int, int, float]], linear: np.ndarray | float = 0.0) -> Quadratic:
    """Σ value·xᵢ·xⱼ + linear·x."""
    Q = np.zeros((n, n))
    for i, j, value in terms:
        Q[i, j] += 2 * value
    return Quadratic(Q, linear)


def pooling(sources: int, pools: int, blends: int, qualities: int, seed: int) -> Problem:
    """The variables are each source's share of each pool, and the flow from each pool to each blend."""
    rng, n = np.random.default_rng([seed, 23]), (sources + blends) * pools
    share, flow = np.split(np.arange(n).reshape(-1, pools), [sources])
    content = rng.uniform(0.5, 4, (sources, qualities)).round(1)
    limit = rng.uniform(1.8, 3, (blends, qualities)).round(1)
    cost, price = (16 - 3 * content.mean(axis=1)).round(), (19 - 3 * limit.mean(axis=1)).round()
    demand, eye = rng.integers(50, 200, blends), np.eye(n)
    paths = list(itertools.product(range(sources), range(pools)))
    profit = [(share[i, k], flow[j, k], price[j] - cost[i]) for i, k in paths for j in range(blends)]
    purity = [
        QuadraticConstraint(
            products(n, [(share[i, k], flow[j, k], content[i, q] - limit[j, q]) for i, k in paths]), ub=0
        )
        for j, q in itertools.product(range(blends), range(qualities))
    ]
    is_piped = rng.random((sources, pools)) < 0.6
    is_piped[rng.integers(sources, size=pools), np.arange(pools)] = True
    upper = np.append(is_piped, np.repeat(demand, pools))
    rows = {"A_ub": eye[flow].sum(axis=1), "b_ub": demand, "A_eq": eye[share].sum(axis=0), "b_eq": 1}
    bounds = np.stack([0 * upper, upper], axis=1)
    return Problem(products(n, profit), bounds=bounds, quadratic_constraints=purity, maximize=True).replace(
        **rows
    )


def packing(points: int, seed: int) -> Problem:
    """Spread points in a rectangle, for the greatest least squared distance. That is the last variable."""
    n, sides = 2 * points + 1, np.random.default_rng([seed, 24]).uniform(1, 2, 2).round(1)
    apart = [
        products(
            n,
            [t for i, j in ((a, b), (a + 1, b + 1)) for t in ((i, i, 1), (j, j, 1), (i, j, -2))],
            -np.eye(n)[-1],
        )
        for a, b in itertools.combinations(range(0, n - 1, 2), 2)
    ]
    return Problem(
        Linear(np.eye(n)[-1]),
        A_ub=(np.eye(n)[:-3] - np.eye(n)[2:-1])[::2],
        b_ub=0,
        bounds=[(0, side) for side in (*np.tile(sides, points), None)],
        quadratic_constraints=[QuadraticConstraint(f, lb=0) for f in apart],
        maximize=True,
    )


def portfolio(assets: int, most: int, seed: int) -> Problem:
    """The least risk from a few of the assets. The second half of the variables says which."""
    rng, eye = np.random.default_rng([seed, 25]), np.eye(assets)
    F = rng.normal(size=(assets, 3))
    risk = np.pad(F @ F.T + np.diag(rng.uniform(0.5, 2, assets)), (0, assets)).round(3)
    is_held = np.repeat([0, 1], assets)
    A_ub, b_ub = np.vstack([np.hstack([eye, -eye]), is_held]), np.append(np.zeros(assets), most)
    return Problem(
        Quadratic(risk), A_ub=A_ub, b_ub=b_ub, A_eq=1 - is_held, b_eq=1, bounds=(0, 1), integrality=is_held
    )


def max_cut(nodes: int, seed: int) -> Problem:
    """On a sparse graph, with weights of either sign."""
    rng = np.random.default_rng([seed, 26])
    W = np.triu(rng.integers(-3, 6, (nodes, nodes)) * (rng.random((nodes, nodes)) < 5 / nodes), 1)
    return Problem(Quadratic(-4 * W, (W + W.T).sum(axis=1)), bounds=(0, 1), integrality=1, maximize=True)


def complementarity(pairs: int, seed: int) -> Problem:
    """A linear cost over y, w ≥ 0 with w = My + q, of which one in each pair is 0. w has no upper bound."""
    rng, n = np.random.default_rng([seed, 27]), 2 * pairs
    M, is_on = rng.integers(-3, 4, (pairs, pairs)), rng.random(pairs) < 0.5
    y, w = rng.integers(0, 4, (2, pairs)) * [is_on, ~is_on]
    return Problem(
        Linear(rng.integers(-4, 5, n)),
        A_eq=np.hstack([-M, np.eye(pairs)]),
        b_eq=w - M @ y,
        bounds=[(0, 10)] * pairs + [(0, None)] * pairs,
        quadratic_constraints=[
            QuadraticConstraint(products(n, [(i, i + pairs, 1)]), 0, 0) for i in range(pairs)
        ],
    )


def trim_loss(widths: int, patterns: int, seed: int) -> Problem:
    """Cut rolls by a few patterns. The variables are how often each is used, and its pieces of each width."""
    rng, n = np.random.default_rng([seed, 28]), patterns * (1 + widths)
    pieces, eye = np.arange(patterns, n).reshape(patterns, widths), np.eye(n)
    orders = [
        QuadraticConstraint(
            products(n, [(k, pieces[k, j], 1) for k in range(patterns)]), lb=rng.integers(2, 9)
        )
        for j in range(widths)
    ]
    return Problem(
        Linear(np.pad(1 + np.arange(patterns) / 10, (0, n - patterns))),
        A_ub=rng.integers(2, 6, widths) @ eye[pieces],
        b_ub=11,
        bounds=[(0, 8)] * patterns + [(0, 3)] * (n - patterns),
        quadratic_constraints=orders,
        integrality=1,
    )


def separate_curves(count: int, seed: int, is_convex: bool = True) -> Problem:
    """Pairs of variables that share nothing, each in an ellipse, or else with x·y under a limit."""
    rng, n, constraints = np.random.default_rng([seed, 29]), 2 * count, []
    for i, (a, b, c) in enumerate(rng.uniform(1, 2, (count, 3)).round(2)):
        rows, columns = 2 * i + np.array([[0, 0, 1], [0, 1, 1]])
        Q = sp.coo_array(([2 * a * is_convex, c, 2 * b * is_convex], (rows, columns)), (n, n))
        constraints.append(QuadraticConstraint(Quadratic(Q), ub=1))
    bounds = (None, None) if is_convex else (0, 3)
    return Problem(Linear(rng.uniform(-2, -1, n).round(2)), bounds=bounds, quadratic_constraints=constraints)


def ball(n: int, seed: int) -> Problem:
    """The least c·x with ‖x‖² ≤ 1, which is −‖c‖."""
    inside = QuadraticConstraint(Quadratic(2 * sp.eye_array(n)), ub=1)
    return Problem(
        Linear(np.random.default_rng([seed, 30]).normal(size=n)),
        bounds=(None, None),
        quadratic_constraints=inside,
    )


def small_model(seed: int) -> Problem:
    """Each kind in turn, at a size that SCIP and enumeration can judge."""
    a, b, c = np.random.default_rng([seed, 31]).integers(0, 3, 3).tolist()
    builders = (
        lambda: pooling(3 + a, 1 + b // 2, 2 + c // 2, 1 + a // 2, seed),
        lambda: packing(2 + a // 2, seed),
        lambda: portfolio(4 + a, 1 + b, seed),
        lambda: max_cut(7 + 2 * a, seed),
        lambda: complementarity(2 + a + b, seed),
        lambda: trim_loss(2, 2 + a // 2, seed),
        lambda: separate_curves(2 + a, seed, b == 0),
    )
    return map_arrays(lambda _, array, __: dense(array), builders[seed % len(builders)]())
