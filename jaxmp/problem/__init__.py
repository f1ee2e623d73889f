"""The public problem types, with their values and derivatives on the user's own data."""

# ruff: noqa: F401
from jaxmp.problem.blocks import in_blocks, quadratic_rows
from jaxmp.problem.constraints import ProductConstraint, QuadraticConstraint
from jaxmp.problem.function import Constraint, Function
from jaxmp.problem.objective import Objective
from jaxmp.problem.problem import (
    Problem,
    constraint_counts,
    formulas_of,
    has_formulas,
    integer_bounds,
    integers_of,
    is_polyhedral,
    labels_of,
    polyhedron_of,
    product_of,
    with_row_names,
)
from jaxmp.problem.product import Product
from jaxmp.problem.pytree import map_arrays
from jaxmp.problem.quadratics import Linear, Polynomial, Quadratic, SumOfProducts
from jaxmp.problem.stacks import (
    arrays_of,
    concrete,
    instance,
    is_plain,
    ranked_arrays,
    stack_size,
    structure_of,
    with_small_matrices_dense,
)
