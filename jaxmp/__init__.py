"""Proven global optima of multiplicative programs."""

import sys as _sys

from jaxmp.base import statuses as _statuses
from jaxmp.base.statuses import Status
from jaxmp.interfaces.checking import check
from jaxmp.interfaces.complexity import iteration_bound
from jaxmp.interfaces.families import random_problem
from jaxmp.interfaces.files import read, write
from jaxmp.interfaces.minimizing import minimize
from jaxmp.interfaces.plotting.picture import plot
from jaxmp.problem import (
    Constraint,
    Function,
    Linear,
    Problem,
    Product,
    ProductConstraint,
    Quadratic,
    QuadraticConstraint,
    SumOfProducts,
)
from jaxmp.result import Result
from jaxmp.runtime.solver import solve, solve_batch

__version__ = "0.1.0"

# Stored pickles of a `Result` look for `Status` under this name.
_sys.modules[f"{__name__}.causes"] = _statuses

__all__ = [
    "Constraint",
    "Function",
    "Linear",
    "Problem",
    "Product",
    "ProductConstraint",
    "Quadratic",
    "QuadraticConstraint",
    "Result",
    "Status",
    "SumOfProducts",
    "check",
    "iteration_bound",
    "minimize",
    "plot",
    "random_problem",
    "read",
    "solve",
    "solve_batch",
    "write",
]
