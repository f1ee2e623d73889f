"""Which problems the first stage takes, the few shapes to which they are padded, and its budget for each."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, dense, namespace
from jaxmp.first_stage.disguises import as_product, undisguised, with_objective
from jaxmp.first_stage.spatial.layout import Layout, layout_of
from jaxmp.first_stage.steps import Allowed
from jaxmp.pipeline.options import Options
from jaxmp.problem import (
    Linear,
    Problem,
    Product,
    Quadratic,
    SumOfProducts,
    constraint_counts,
    is_polyhedral,
    map_arrays,
    structure_of,
)
from jaxmp.search import padding
from jaxmp.search.boxes.ratios import count_for

# Each shape costs seconds to compile, while padding costs microseconds, so the steps are wide.
_TERMS = (4, 6, 8, 12, 16, 20)
_INEQUALITIES = (12, 20, 32, 52, 72, 100)
_EQUALITIES = (0, 4, 12, 32)
_VARIABLES = (11, 27, 43, 63, 103, 151, 203)  # with the column of constants, a multiple of 4
_SIFTED = (503, 1003, 2003)  # more variables, for a product alone

_STEPS_PER_SIZE = 100  # the budget, per term and per row or variable
_STEPS_IF_CONTESTED = 25
_FEW_TERMS = 8  # with no more, trees are small whatever the bound
_FEW_VARIABLES = 103  # with more, the stage is only for few terms
_STEPS_PER_CHOICE = 1000  # that of the spatial search, per atom or integer and per column
_MOST_TERMS_FUNDED = 10  # a quadratic has a term per variable, but only a few concave ones can be searched
_STEP_SECONDS, _ENTRY_SECONDS = 1e-6, 0.7e-9  # a step's cost: fixed, and per entry of the tableau
_BOX_STEP_SECONDS = 1.2e-7  # the same for the search of boxes, per ratio and variable
_BOX_SECONDS = 0.25  # its budget. The host has to start again, but is no slower
_SHARE_OF_LIMITS = 0.5  # of the time and the nodes. The rest is kept for the best-first search
_WIDEST_TOL = 1.0  # with more, a quadratic's cut-off could rise as its incumbent improves
_MOST_NODES = 2**31 - 1

# The axes of each array, and what fills them up. An added variable is 0, and an added factor has no exponent.
_AXES = {
    **dict.fromkeys(("C", "D"), ("p", "n")),
    **dict.fromkeys(("d", "gamma", "e", "g"), ("p",)),
    **dict.fromkeys(("q", "linear"), ("n",)),
    **dict.fromkeys(("r", "constant"), ()),
    "Q": ("n", "n"),
    "A_ub": ("inequalities", "n"),
    "b_ub": ("inequalities",),
    "A_eq": ("equalities", "n"),
    "b_eq": ("equalities",),
    "bounds": ("n", "ends"),
}
_FILLS = {"b_ub": np.inf}


class Shape(NamedTuple):
    """All that one compiled program is specific to."""

    kind: type
    p: int  # factors or products; 0 for a `Quadratic`
    inequalities: int
    equalities: int
    n: int
    maximize: bool
    has_convex: bool
    layout: Layout | None = None  # for the spatial search, which pads nothing
    structure: Hashable = None  # of its problems
    ratios: int = 0  # for the search of boxes

    @property
    def terms(self) -> int:
        """The logarithms or squares of the objective."""
        return {Product: self.p, SumOfProducts: min(2 * self.p, self.n), Quadratic: self.n}[self.kind]

    @property
    def rows(self) -> int:
        return self.inequalities + self.equalities

    @property
    def is_wide(self) -> bool:
        return self.n in _SIFTED

    @property
    def is_contested(self) -> bool:
        """The stage wins on its easy instances, and the sweeps do on its hard ones."""
        return self.terms > _FEW_TERMS and self.rows > 20 and self.n > 63

    @property
    def entries(self) -> int:
        """Of the tableau."""
        if self.layout is not None:
            return self.layout.size * self.layout.columns
        return (self.terms + self.rows) * (self.n + 1)

    @property
    def step_seconds(self) -> float:
        """An estimate, so that no answer depends on the clock."""
        if self.ratios:
            return _BOX_STEP_SECONDS * self.ratios * self.n
        return _STEP_SECONDS + _ENTRY_SECONDS * self.entries

    @property
    def steps(self) -> int:
        if self.ratios:
            return int(_BOX_SECONDS / self.step_seconds)
        if self.layout is not None:
            choices = self.layout.columns - self.n + sum(self.layout.family.is_integer)
            return _STEPS_PER_CHOICE * min(1 + choices, _MOST_TERMS_FUNDED) * self.layout.columns
        size = min(self.terms, _MOST_TERMS_FUNDED) * (self.rows + min(self.n, _VARIABLES[-1]))
        return size * (_STEPS_IF_CONTESTED if self.is_contested else _STEPS_PER_SIZE)

    def of_array(self, path: str, own: tuple[int, ...]) -> tuple[int, ...]:
        """The padded shape of the array with that name in a problem."""
        if self.layout is not None:
            return own
        return tuple(
            [2 if axis == "ends" else getattr(self, axis) for axis in _AXES[path.rpartition(".")[2]]]
        )


def shape_of(problem: Problem, options: Options) -> Shape | None:
    """The shape for a problem or a stack, or None if the first stage is not for it."""
    if (
        options.method != "auto"
        or options.callback
        or options.time_limit == 0
        or problem.bounds.shape[-2] > _SIFTED[-1]
    ):
        return None
    problem = as_product(undisguised(problem, in_outline=True))
    f = problem.objective
    if problem.bounds.shape[-2] > _VARIABLES[-1] and not (isinstance(f, Product) and is_polyhedral(problem)):
        return None
    if not is_polyhedral(problem):
        layout, rows = layout_of(problem), constraint_counts(problem)[:2]
        if layout is None:
            return None
        return Shape(type(f), 0, *rows, layout.n, problem.maximize, True, layout, structure_of(problem))
    if ratios := _ratios_for(problem):
        p, n = padding.padded(f.C.shape[-2], 8), padding.padded(problem.bounds.shape[-2])
        return Shape(Product, p, 0, 0, n, problem.maximize, True, ratios=ratios)
    p = 0 if isinstance(f, Quadratic) else _next(f.C.shape[-2], _TERMS)
    rows = _next(problem.b_ub.shape[-1], _INEQUALITIES), _next(problem.b_eq.shape[-1], _EQUALITIES)
    n = _next(problem.bounds.shape[-2], _VARIABLES + _SIFTED)
    if min(p, *rows, n) < 0:
        return None
    kind = SumOfProducts if isinstance(f, Linear) else type(f)
    shape = Shape(kind, p, *rows, n, problem.maximize, has_convex_terms(problem))
    return shape if _beats_the_sweeps(shape) else None


def _ratios_for(problem: Problem) -> int:
    """0 but for a product over a box alone. Where the values can be seen, no factor may reach 0."""
    f, bounds = problem.objective, problem.bounds
    if not isinstance(f, Product) or any(constraint_counts(problem)):
        return 0
    weights = problem.sign * f.gamma if isinstance(f.gamma, np.ndarray) else f.gamma
    if not (count := count_for(weights, bounds.shape[-2])) or not isinstance(bounds, np.ndarray):
        return count
    if not np.isfinite(bounds).all():
        return 0
    if not (isinstance(f.C, np.ndarray) and isinstance(f.d, np.ndarray)):
        return count
    with np.errstate(all="ignore"):
        least = np.minimum(f.C * bounds[..., None, :, 0], f.C * bounds[..., None, :, 1]).sum(axis=-1) + f.d
    return count * bool((least > 0).all())


def is_spatial(problem: Problem) -> bool:
    """Whether its program would serve only problems of the very same structure."""
    return not is_polyhedral(undisguised(problem, in_outline=True))


def size_if_swept(problem: Problem, shape: Shape | None) -> tuple[int, ...] | None:
    """For a product over a polyhedron that is likely to need the compiled sweeps, with that first stage.

    With many factors, its hard instances outlast the stage. With many variables, NumPy is slow in the first
    solve of a process, which does without the stage.
    """
    f = problem.objective
    if not (isinstance(f, Product) and is_polyhedral(problem)):
        return None
    is_swept = len(f.d) > _FEW_TERMS or (shape is not None and shape.n > _FEW_VARIABLES)
    return (*f.C.shape, *constraint_counts(problem)) if is_swept else None


def has_convex_terms(problem: Problem) -> bool:
    """False only for a product whose exponents are known, and all make concave terms."""
    problem = as_product(undisguised(problem, in_outline=True))
    f = problem.objective
    if not (isinstance(f, Product) and isinstance(f.gamma, np.ndarray) and is_polyhedral(problem)):
        return True
    return bool(np.count_nonzero(f.gamma > 0 if problem.maximize else f.gamma < 0))


def allowed_for(shape: Shape, options: Options) -> Allowed:
    steps, nodes = float(shape.steps), float(_MOST_NODES)
    if options.time_limit is not None:
        steps = min(steps, _SHARE_OF_LIMITS * options.time_limit / shape.step_seconds)
    if options.node_limit is not None:
        nodes = min(nodes, _SHARE_OF_LIMITS * options.node_limit)
    return Allowed(
        np.float64(options.tol),
        np.float64(min(options.search_tol, _WIDEST_TOL)),
        np.int32(steps),
        np.int32(nodes),
    )


def padded(problem: Problem, shape: Shape) -> Problem:
    """The same problem in that shape, without its labels. Its arrays become dense, and keep leading axes."""

    def pad(path: str, array: Array, rank: int) -> Array:
        return _pad(
            dense(array), shape.of_array(path, array.shape[array.ndim - rank :]), _FILLS.get(path, 0.0)
        )

    return map_arrays(pad, _as_staged(problem))


def padded_stack(problem: Problem, shape: Shape, count: int, capacity: int) -> Problem:
    """The same for `count` instances in NumPy, as the first of a stack whose others are never read."""

    def pad(path: str, array: Array, rank: int) -> np.ndarray:
        own = array.shape[array.ndim - rank :]
        stack = np.empty((capacity, *shape.of_array(path, own)))
        stack[:count] = _FILLS.get(path, 0.0)
        stack[:count, *map(slice, own)] = dense(array)
        return stack

    return map_arrays(pad, _as_staged(problem))


def _as_staged(problem: Problem) -> Problem:
    """A `Linear` shares the program of the shortest `SumOfProducts`."""
    problem = as_product(problem)
    f = problem.objective
    if isinstance(f, Linear) and is_polyhedral(problem):
        none = namespace(f.c).zeros((*f.c.shape[:-1], 0, f.c.shape[-1]), f.c.dtype)
        f = SumOfProducts.tree_unflatten((), (none, none[..., 0], none, none[..., 0], f.c, f.constant))
    return with_objective(problem, f, problem.maximize)


def padded_start(x0: Array, shape: Shape) -> Array:
    """A start that is all NaN stays so, since that means none."""
    xp = namespace(x0)
    return xp.where(xp.isnan(x0).all(axis=-1, keepdims=True), xp.nan, _pad(x0, (shape.n,), 0.0))


def _pad(array: Array, sizes: tuple[int, ...], fill: float) -> Array:
    """The array with its last axes filled up to these sizes."""
    target = (*array.shape[: array.ndim - len(sizes)], *sizes)
    if array.shape == target:
        return array
    if isinstance(array, np.ndarray):
        return padding.pad(array, target, fill)
    widths = [(0, size - given) for size, given in zip(target, array.shape, strict=True)]
    return namespace(array).pad(array, widths, constant_values=fill)


def _next(size: int, ladder: tuple[int, ...]) -> int:
    return next((step for step in ladder if step >= size), -1)


def _beats_the_sweeps(shape: Shape) -> bool:
    """Measured by `experiments.crossover`. The sweeps need fewer rectangles, which tells at size."""
    if shape.n <= 63:
        return True
    if shape.n <= _FEW_VARIABLES:
        return shape.terms <= _TERMS[-1] and (
            not shape.is_contested or (shape.has_convex and shape.rows <= 52)
        )
    if shape.is_wide:
        return shape.terms <= 4 and shape.rows <= 32
    return shape.terms <= 4 or (shape.terms <= _FEW_TERMS and shape.rows > 52)
