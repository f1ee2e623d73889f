"""Proven global optima of multiplicative programs."""

from jaxmp.causes import Status
from jaxmp.families import random_problem
from jaxmp.files import read, write
from jaxmp.problem import Problem, Product, ProductConstraint, Quadratic, SumOfProducts
from jaxmp.result import Result

__version__ = "0.1.0"

__all__ = [
    "Problem",
    "Product",
    "ProductConstraint",
    "Quadratic",
    "Result",
    "Status",
    "SumOfProducts",
    "random_problem",
    "read",
    "write",
]
