"""Models with integers or bilinear constraints, as people state them."""

import numpy as np
import scipy.sparse as sp

from jaxmp import Linear, Problem, Product, QuadraticConstraint, SumOfProducts

_HIGHEST_VALUE = 99  # values and costs are whole numbers from 1 to this


def indivisible_goods(agents: int, goods: int, seed: int) -> Problem:
    """Give each good to one agent, for the greatest product of the agents' utilities: the Nash welfare."""
    values = np.random.default_rng([seed, agents, goods]).integers(1, _HIGHEST_VALUE + 1, (agents, goods))
    utilities, owners = sp.block_diag(list(values[:, None])), sp.hstack([sp.eye_array(goods)] * agents)
    return Problem(Product(utilities), A_eq=owners, b_eq=1, bounds=(0, 1), integrality=1, maximize=True)


def knapsack(costs: int, items: int, seed: int) -> Problem:
    """Choose items with at least half of the total weight."""
    rng = np.random.default_rng([seed, costs, items])
    weights = rng.integers(1, _HIGHEST_VALUE + 1, items)
    return _least_product(rng, costs, items, A_ub=-weights, b_ub=-(weights.sum() // 2))


def assignment(costs: int, pairs: int, seed: int) -> Problem:
    """Match workers with as many jobs, in about this number of possible pairs."""
    size = int(np.sqrt(pairs))
    each_once = np.vstack([np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))])
    return _least_product(np.random.default_rng([seed, costs, pairs]), costs, size**2, A_eq=each_once, b_eq=1)


def path(costs: int, arcs: int, seed: int) -> Problem:
    """Go from one corner of a square grid to the opposite one, by about this number of arcs."""
    size = int((1 + np.sqrt(1 + 2 * arcs)) / 2)
    nodes = np.arange(size**2).reshape(size, size)
    tails, heads = np.append(nodes[:, :-1], nodes[:-1]), np.append(nodes[:, 1:], nodes[1:])
    identity = np.eye(size**2)
    flow = {"A_eq": identity[:, tails] - identity[:, heads], "b_eq": identity[0] - identity[-1]}
    return _least_product(np.random.default_rng([seed, costs, arcs]), costs, len(tails), **flow)


def haverly(case: int) -> Problem:
    """Haverly's pooling problems 1 to 3 (1978), whose greatest profits are 400, 600 and 750.

    Crudes a and b meet in a pool with the sulphur content q. The pool and crude c are blended into x and y.
    """
    a, b, px, py, cx, cy, q = np.eye(7)
    profit = 9 * (px + cx) + 15 * (py + cy) - 6 * a - (13 if case == 3 else 16) * b - 10 * (cx + cy)
    sulphur = [
        QuadraticConstraint(SumOfProducts(q, 0, px + py, 0, linear=-3 * a - b), 0, 0),
        QuadraticConstraint(SumOfProducts(q, 0, px, 0, linear=2 * cx - 2.5 * (px + cx)), ub=0),
        QuadraticConstraint(SumOfProducts(q, 0, py, 0, linear=2 * cy - 1.5 * (py + cy)), ub=0),
    ]
    return Problem(
        Linear(profit),
        A_ub=[px + cx, py + cy],
        b_ub=[600 if case == 2 else 100, 200],
        A_eq=a + b - px - py,
        b_eq=0,
        bounds=[(0, None)] * 6 + [(1, 3)],
        quadratic_constraints=sulphur,
        maximize=True,
    )


def _least_product(rng: np.random.Generator, costs: int, n: int, **rows: np.ndarray | float) -> Problem:
    C = rng.integers(1, _HIGHEST_VALUE + 1, (costs, n))
    return Problem(Product(C), bounds=(0, 1), integrality=1).replace(**rows)
