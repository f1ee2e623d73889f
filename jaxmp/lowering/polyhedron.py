"""The linear constraints of a problem in one form, with two limits for each row. This is array code."""

from typing import NamedTuple

from jaxmp.base import matrices
from jaxmp.base.arrays import Array, namespace
from jaxmp.problem import Problem


class Polyhedron(NamedTuple):
    """row_lower ≤ A x ≤ row_upper and lower ≤ x ≤ upper."""

    A: Array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array


def polyhedron_of(problem: Problem) -> Polyhedron:
    """The user's rows, A_ub's above A_eq's, and bounds."""
    xp = namespace(problem.bounds)
    row_lower = xp.concatenate([xp.full(len(problem.b_ub), -xp.inf), problem.b_eq])
    row_upper = xp.concatenate([problem.b_ub, problem.b_eq])
    return Polyhedron(matrices.vstack([problem.A_ub, problem.A_eq]), row_lower, row_upper, *problem.bounds.T)
