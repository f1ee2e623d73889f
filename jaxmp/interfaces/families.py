"""The random test families. The first, second, third and fifth are from Jiao, Wang and Shen (2022)."""

import numbers

import numpy as np

from jaxmp.problem import Problem, Product

FAMILIES = ("two-factor", "unit-box", "mixed", "mixed-box", "shifted", "opposed")
_LEAST_OPPOSED = 0.1  # each opposed factor's least value on the box; the nearer to 0, the more its ln curves


def random_problem(family: str, p: int, m: int, n: int, seed: int) -> Problem:
    """A random `Product` to minimise under rows Ax ≤ b. docs/api.md defines each family.

    Args:
        family: "two-factor", "unit-box", "mixed", "mixed-box", "shifted" or "opposed", the hardest.
        p: The number of factors. It must be 2 for "two-factor".
        m: The number of rows, which may be 0.
        n: The number of variables.
        seed: An integer of at least 0. The same arguments always give the same problem.

    Example:
        >>> problem = jaxmp.random_problem("opposed", p=3, m=10, n=20, seed=0)
        >>> problem.objective.C.shape, problem.A_ub.shape
        ((3, 20), (10, 20))
    """
    if family not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(FAMILIES)}, but it is {family!r}")
    for name, value, least in (("p", p, 1), ("m", m, 0), ("n", n, 1), ("seed", seed, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise ValueError(f"{name} must be an integer of at least {least}, but it is {value!r}")
    if family == "two-factor" and p != 2:
        raise ValueError(f"p must be 2 in the two-factor family, but it is {p}")

    rng = np.random.default_rng([seed, p, m, n])
    A = rng.uniform(-1, 1, (m, n))
    b = A.sum(axis=1) + 2 * rng.uniform(0, 1, m)
    C = rng.uniform(-1 if family in ("shifted", "opposed") else 0, 1, (p, n))
    if family in ("mixed", "mixed-box"):
        objective = Product(C, rng.uniform(0, 1, p), rng.uniform(-1, 1, p))
    elif family == "opposed":
        objective = Product(C, _LEAST_OPPOSED - np.minimum(C, 0).sum(axis=1))
        b = A.sum(axis=1) / 2 + 2 * rng.uniform(0, 1, m)
    else:
        objective = Product(C, {"two-factor": 1, "unit-box": 0, "shifted": n + 1}[family])
    bounds = (-1 if family == "shifted" else 0, None if family in ("two-factor", "mixed") else 1)
    return Problem(objective, A_ub=A, b_ub=b, bounds=bounds)
