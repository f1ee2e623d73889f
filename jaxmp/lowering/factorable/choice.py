"""Which problems are searched in the factorable form. The others keep to rectangles of a few directions."""

import numpy as np

from jaxmp.lowering.factorable.blocks import LARGEST_BLOCK, block_sizes
from jaxmp.lowering.factorable.functions import Functions, functions_of
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lowering.scaling import Scaling
from jaxmp.lp.region import Region
from jaxmp.problem import Problem

_LARGEST_TABLE = 2_000_000  # quadratic constraints times variables, which rectangles hold as dense tables


def factorable_functions(
    problem: Problem, scaling: Scaling, region: Region, logs: Logarithms
) -> Functions | None:
    """Those of a problem with quadratic constraints, or with integers and more than a product; else None.

    A product of integers over a polyhedron is left to rectangles, whose nodes are MILPs.
    """
    has_curved_rows = bool(problem.quadratic_constraints or (problem.integrality and problem.nonlinear))
    may_be_curved = problem.integrality and not problem.objective.is_logarithmic
    if not (has_curved_rows or may_be_curved) or _has_singular_products(logs):
        return None
    functions = functions_of(problem, scaling, np.array([region.lower, region.upper]))
    if functions is None or not (has_curved_rows or len(functions.terms.monomials.rows)):
        return None
    sizes, squares = block_sizes(functions.terms.monomials, len(scaling.unit))
    may_be_convex = (sizes > LARGEST_BLOCK) & (squares == sizes)  # only a banded factorisation would show it
    return None if may_be_convex.any() and suits_rectangles(problem) else functions


def suits_rectangles(problem: Problem) -> bool:
    """Whether their tables are of moderate size."""
    count = len(problem.quadratic_constraints)
    return count * (count + len(problem.bounds)) <= _LARGEST_TABLE


def _has_singular_products(logs: Logarithms) -> bool:
    """Whether a zero factor can make the objective −∞, or a constraint 0/0, or has to."""
    falls, rises = ((side & (logs.lower <= 0)).any(axis=1) for side in (logs.multiplies, logs.divides))
    is_always_zero = (logs.weights.any(axis=0) & (logs.upper <= 0)).any() or np.isinf(logs.constants).any()
    return bool(falls[0] or (falls & rises).any() or is_always_zero)
