"""Families with constraints, integers or formulas. Each keeps its structure, and has fresh data by seed."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from experiments.instances.models import haverly
from jaxmp import Function, Linear, Problem, Product, ProductConstraint, random_problem

NOISE = 0.1  # at each receiver


def pooling(seed: int) -> Problem:
    """Haverly's network, with each price within 30% of his, and demands of 50 to 600 and 100 to 300."""
    rng = np.random.default_rng([seed, 7])
    a, b, c, x, y = np.array([6, 16, 10, 9, 15]) * rng.uniform(0.7, 1.3, 5)
    profit = Linear([-a, -b, x, y, x - c, y - c, 0])
    return haverly(1).replace(objective=profit, b_ub=rng.uniform([50, 100], [600, 300]))


def limited_products(seed: int) -> Problem:
    """opposed (3, 5, 10), and two products of two such factors, at most their values at the box's centre."""
    others = (random_problem("opposed", 2, 5, 10, 2 * seed + i).objective for i in range(2))
    limits = [ProductConstraint(f, ub=np.prod(f.C.sum(axis=1) / 2 + f.d)) for f in others]
    return random_problem("opposed", 3, 5, 10, seed).replace(product_constraints=limits)


def binaries(seed: int) -> Problem:
    return random_problem("opposed", 3, 5, 16, seed).replace(integrality=np.arange(16) < 12)


def sum_of_ratios(x: Any, N: Any, D: Any) -> Any:
    return ((N @ x + 1) / (D @ x + 1)).sum()


def ratio_data(seed: int) -> tuple[np.ndarray, ...]:
    return tuple(np.random.default_rng([seed, 4]).uniform(size=(2, 4, 10)))


def ratios(seed: int) -> Problem:
    return Problem(Function(sum_of_ratios, 10, ratio_data(seed)), bounds=(0, 1), maximize=True)


def bits_per_joule(power: Any, own: Any, cross: Any) -> Any:
    return jnp.log2(1 + own * power / (cross @ power + NOISE)).sum() / (4 * power.sum() + 1)


def gains(seed: int, users: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each sender at its own receiver and at the others, with Rayleigh fading on every link."""
    table = np.random.default_rng([seed, users]).exponential(size=(users, users))
    return table.diagonal(), table - np.diag(table.diagonal())


def energy(seed: int, users: int = 4) -> Problem:
    return Problem(Function(bits_per_joule, users, gains(seed, users)), bounds=(0, 1), maximize=True)


FAMILIES: dict[str, Callable[[int], Problem]] = {
    "pooling": pooling,
    "limited products": limited_products,
    "binaries": binaries,
    "ratios": ratios,
    "bits per joule": energy,
}


def power_control(table: np.ndarray, noise: float) -> Problem:
    """The sum rate, in nats as its logarithm, where receiver i hears sender j with the gain table[i, j]."""
    cross, exponents = table - np.diag(table.diagonal()), np.repeat([1.0, -1.0], len(table))
    return Problem(Product(np.vstack([table, cross]), noise, exponents), bounds=(0, 1), maximize=True)


def rayleigh(users: int, seed: int) -> Problem:
    return power_control(np.random.default_rng([seed, users]).exponential(size=(users, users)), 0.01)


def path_loss(users: int, seed: int) -> Problem:
    """Senders in a square of 500 m, with receivers within 60 m on either axis. Gains are over noise."""
    rng = np.random.default_rng([seed, users, 1])
    senders = rng.uniform(0, 500, (users, 2))
    receivers = senders + rng.uniform(-60, 60, (users, 2))
    kilometres = (np.linalg.norm(receivers[:, None] - senders, axis=2) + 5) / 1000
    return power_control(0.78 * kilometres**-3.76 * rng.exponential(size=(users, users)), 1.0)
