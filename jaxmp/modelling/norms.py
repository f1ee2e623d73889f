"""Sums of squares, whose roots are convex as wholes."""

import math
from typing import Any

import numpy as np

from jaxmp.base.tolerances import EPS
from jaxmp.modelling.signomials import Bases, Signomial, constant

_LARGEST = 300  # variables in a quadratic form that is factorised


def is_a_sum_of_squares(f: Signomial) -> bool:
    return all(weight > 0 and [e for _, e in monomial] in ([], [2]) for monomial, weight in f.items())


def squares_of(bases: Bases, f: Signomial) -> list[Signomial] | None:
    """Signomials whose squares add up to f, or to less by no more than rounding; else None."""
    if is_a_sum_of_squares(f):
        return [
            bases.of_term(math.sqrt(weight), tuple((base, 1.0) for base, _ in monomial))
            for monomial, weight in f.items()
        ]
    return _of_quadratic_form(bases, f)


def _of_quadratic_form(bases: Bases, f: Signomial) -> list[Signomial] | None:
    """By Cholesky's method, in the variables and 1. The diagonal first gives up what that can get wrong."""
    places: dict[int | None, int] = {}
    entries: list[Any] = []
    for monomial, weight in f.items():
        if any(base >= bases.n or e not in (1, 2) for base, e in monomial) or sum(e for _, e in monomial) > 2:
            return None
        pair = [*(base for base, e in monomial for _ in range(int(e))), None, None][:2]
        entries.append((*(places.setdefault(base, len(places)) for base in pair), weight / 2))
    if len(places) > _LARGEST:
        return None
    Q = np.zeros((len(places),) * 2)
    for i, j, half in entries:
        Q[i, j] += half
        Q[j, i] += half
    try:
        factor = np.linalg.cholesky(Q - np.diag(np.diag(Q)) * 2 * EPS * (len(Q) + 1) ** 2)
    except np.linalg.LinAlgError:
        return None
    monomials = [next(iter(constant(1.0) if base is None else bases.of_base(base))) for base in places]
    return [
        {m: value for m, value in zip(monomials, column, strict=True) if value}
        for column in factor.T.tolist()
    ]
