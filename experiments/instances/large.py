"""Large problems with structure, beside the random families."""

import numpy as np
import scipy.sparse as sp

from jaxmp import Problem, Product, SumOfProducts


def convex_product(p: int, m: int, n: int, seed: int) -> Problem:
    """Maximise a product of p utilities under m budgets."""
    rng = np.random.default_rng([seed, p, m, n])
    A = rng.uniform(0, 1, (m, n))
    utilities = rng.uniform(0, 1, (p, n)) ** 8
    return Problem(Product(utilities), A_ub=A, b_ub=0.1 * A.sum(axis=1), bounds=(0, 1), maximize=True)


def flow_network(arcs: int, seed: int) -> Problem:
    """Minimise cost × time of a flow with ten arcs per node, where the cheap arcs are slow."""
    rng, nodes = np.random.default_rng([seed, arcs]), arcs // 10
    tails = np.arange(arcs) % nodes
    heads = (tails + np.where(np.arange(arcs) < nodes, 1, rng.integers(1, nodes, arcs))) % nodes
    places = np.concatenate([tails, heads]), np.tile(np.arange(arcs), 2)
    incidence = sp.csr_array((np.repeat([1.0, -1.0], arcs), places), shape=(nodes, arcs))
    supply = np.zeros(nodes)
    supply[rng.choice(nodes, 40, replace=False)] = np.repeat([20.0, -20.0], 20)
    cost = rng.uniform(1, 10, arcs)
    time = 11 - cost + rng.uniform(0, 4, arcs)
    capacities = np.stack([np.zeros(arcs), rng.uniform(5, 15, arcs)], axis=1)
    return Problem(Product([cost, time]), A_eq=incidence, b_eq=supply, bounds=capacities)


def signed_sum(p: int, m: int, n: int, seed: int) -> Problem:
    """A sum of p products of factors that change sign, over the rows of the random families."""
    rng = np.random.default_rng([seed, p, m, n])
    A = rng.uniform(-1, 1, (m, n))
    C, D = rng.uniform(-1, 1, (2, p, n))
    objective = SumOfProducts(C, rng.uniform(-1, 1, p), D, rng.uniform(-1, 1, p))
    return Problem(objective, A_ub=A, b_ub=A.sum(axis=1) / 2 + 2 * rng.uniform(0, 1, m), bounds=(0, 1))
