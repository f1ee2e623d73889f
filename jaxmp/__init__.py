"""Proven global optima of multiplicative programs."""

from jaxmp.batch import solve_batch
from jaxmp.causes import Status
from jaxmp.complexity import iteration_bound
from jaxmp.families import random_problem
from jaxmp.files import read, write
from jaxmp.plotting.picture import plot
from jaxmp.problem import Problem, Product, ProductConstraint, Quadratic, SumOfProducts
from jaxmp.result import Result
from jaxmp.solver import solve

__version__ = "0.1.0"

__all__ = [
    "Problem",
    "Product",
    "ProductConstraint",
    "Quadratic",
    "Result",
    "Status",
    "SumOfProducts",
    "iteration_bound",
    "plot",
    "random_problem",
    "read",
    "solve",
    "solve_batch",
    "write",
]
