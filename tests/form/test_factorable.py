"""The factorable form never cuts off a point of the problem: by its rows, planes, propagation or cuts."""

import itertools
from fractions import Fraction

import jax
import numpy as np
import pytest

from experiments.instances import sparse
from experiments.judges.judge import value_at
from jaxmp import Linear, Problem, Product, ProductConstraint, Quadratic, QuadraticConstraint
from jaxmp.base.budget import Budget
from jaxmp.base.entries import Entries, components, matches
from jaxmp.form.atoms import FACTORABLE_ATOMS
from jaxmp.form.atoms.entropy import Entropy
from jaxmp.form.atoms.hypot import Hypot
from jaxmp.form.atoms.power import Power
from jaxmp.form.factorable.bilinear import Bilinear
from jaxmp.form.factorable.cycles import unit_products, violated_cycles
from jaxmp.form.factorable.form import whole_box
from jaxmp.form.factorable.odd_power import OddPower
from jaxmp.form.factorable.parts import parts_of
from jaxmp.form.factorable.perspective import Perspective
from jaxmp.form.factorable.propagation import narrowed, propagator_of, reaches_of
from jaxmp.form.factorable.quotient import Quotient
from jaxmp.form.factorable.relaxation import Relaxation
from jaxmp.form.factorable.unary import SLOTS, Unary
from jaxmp.lowering.factorable.assembly import factorable
from jaxmp.lowering.factorable.functions import functions_of
from jaxmp.lowering.logarithms import logarithms
from jaxmp.lowering.scaling import scale
from jaxmp.problem import integers_of

ROUNDING = 1e-11  # of the sampled point's own columns, which are not exactly on their graphs


@pytest.fixture(autouse=True)
def infinities_are_ordinary():
    with np.errstate(all="ignore"):
        yield


def lowered(problem):
    scaling, region = scale(problem, Budget())
    functions = functions_of(problem, scaling, np.array([region.lower, region.upper]))
    return factorable(
        functions, region, logarithms(problem, scaling, region), scaling, integers_of(problem)
    ), scaling


def around_a_point(seed):
    """A problem with every kind of row and operation, and a point that meets several of its limits."""
    rng, n = np.random.default_rng(seed), 7
    kinds = rng.integers(3, size=n)  # continuous, integer, binary
    kinds[:2] = 0, 2
    x = np.choose(kinds, [rng.uniform(-3, 3, n), rng.integers(-3, 4, n), rng.integers(2, size=n)])
    bounds = x[:, None] + rng.choice([0.5, 2, 5, np.inf], (n, 2)) * [-1, 1]
    bounds[kinds == 2], bounds[0], x[0] = (0, 1), (0, 4), x[1] * rng.uniform(0, 4)
    F = rng.normal(size=(n, n))
    matrices = [F @ F.T, -np.outer(F[0], F[0]), *(rng.normal(size=(2, n, n)) * (rng.random((2, n, n)) < 0.3))]
    functions = [Quadratic(Q, rng.normal(size=n)) for Q in rng.permutation(matrices)]
    levels = [value_at(Problem(f), x) for f in functions]
    rooms = rng.choice([1e-13, 1, np.inf], (4, 2))
    limits = [
        QuadraticConstraint(f, level - room[0], level + room[1])
        for f, level, room in zip(functions, levels, rooms, strict=True)
    ]
    A = np.vstack([[1, -4, 0, 0, 0, 0, 0], rng.integers(-2, 3, (2, n)) * (rng.random((2, n)) < 0.4)])
    product = Product(np.eye(n)[:2], 1, [0.5, -1.5])
    problem = Problem(
        functions[0],
        A_ub=A[:2],
        b_ub=[0, A[1] @ x + 1],
        A_eq=A[2:],
        b_eq=A[2:] @ x,
        bounds=bounds,
        quadratic_constraints=limits[1:],
        product_constraints=ProductConstraint(product, ub=1.1 * (x[0] + 1) ** 0.5 * (x[1] + 1) ** -1.5),
        integrality=kinds > 0,
    )
    return problem, x


def boxes_around(v, form, rng, count=8):
    for _ in range(count):
        room = rng.choice([0, 1e-3, 1, 30, np.inf], (2, len(v)), p=[0.1, 0.1, 0.3, 0.2, 0.3])
        room += ROUNDING * (1 + np.abs(v))
        yield whole_box(np.clip(v + room * [[-1], [1]], *form.box), form.steps)


def holds(box, v):
    return box is not None and (np.abs(np.clip(v, *box) - v) <= 1e3 * ROUNDING * (1 + np.abs(v))).all()


@pytest.mark.parametrize("seed", range(40))
def test_a_feasible_point_survives_propagation_planes_and_any_duals(seed):
    (problem, x), rng = around_a_point(seed), np.random.default_rng(seed)
    form, scaling = lowered(problem)
    v = form.lifted(scaling.from_user(x))
    cost, relaxation, propagator = form.cost @ v, Relaxation(form), propagator_of(form)
    assert cost + form.constant == pytest.approx(value_at(problem, x), abs=form.margin + ROUNDING)
    for box in boxes_around(v, form, rng):
        box = narrowed(propagator, box, cost + 1e-9, passes=5)
        assert holds(box, v)
        rows = relaxation.rows(box, v + rng.normal(size=(SLOTS, len(v))))
        values, noise = rows.A @ v, ROUNDING * (1 + abs(rows.A) @ np.abs(v))
        assert (rows.row_lower - noise <= values).all() and (values <= rows.row_upper + noise).all()
        duals = rng.normal(size=len(values)) * (rng.random(len(values)) < 0.1)
        proof = relaxation.proof(rows, form.cost, duals)
        assert proof.value <= cost + 1e-8 and holds(proof.reduced(box, cost + 1e-8), v)


Z, UNARY, BINARY = np.array([0]), np.array([[1]]), np.array([[1], [2]])
OF_FORMULAS = [
    Quotient(Z, BINARY),
    *(OddPower(Z, UNARY, np.array([p])) for p in (3.0, 7.0)),
    *(Perspective(Z, BINARY, atom) for atom in (Entropy(), Hypot(), Power.of([0.3]), Power.of([2.0]))),
    *(Unary(Z, UNARY, np.array([-1]), atom) for atom in FACTORABLE_ATOMS),
]


@pytest.mark.parametrize("operation", OF_FORMULAS, ids=lambda each: type(each).__name__)
def test_a_point_on_a_graph_survives_its_operations_ends_and_planes(operation):
    rng, everywhere = np.random.default_rng(0), np.ones(3, bool)
    planes = operation.planes(everywhere, everywhere, np.zeros(3))
    is_positive = hasattr(operation, "atom") and operation.atom.is_positive
    lowest = np.where([False, is_positive, isinstance(operation, Perspective)], 0, -np.inf)
    for _ in range(200):
        v = 10 ** rng.uniform(-3, 2, 3) * np.where(lowest == 0, 1, rng.choice([-1, 1], 3))
        v[0] = operation.value(v)[0]
        box = v + np.abs(v) * (rng.choice([0, 0.1, 1, 30, np.inf], (2, 3)) + 1e-14 * (np.arange(3) == 0)) * [
            [-1],
            [1],
        ]
        box = np.maximum(np.where(np.isnan(box), v, box), lowest)
        least, most = map(np.concatenate, operation.implied(*box))
        assert not ((least > v[: len(least)]) | (most < v[: len(most)])).any()
        values, limits = planes.at(box, 10 ** rng.uniform(-3, 3, (SLOTS, 3)))
        terms = values * v[planes.columns]
        assert (terms.sum(axis=1) >= limits - 1e-14 * np.abs(terms).sum(axis=1)).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_compiled_pass_over_a_frontier_equals_numpys(seed):
    (problem, x), rng = around_a_point(seed), np.random.default_rng(seed)
    form, scaling = lowered(problem)
    boxes = boxes_around(v := form.lifted(scaling.from_user(x)), form, rng)
    reaches, propagator = np.array([reaches_of(box) for box in boxes]), propagator_of(form)
    ceilings = form.cost @ v + rng.choice([-1, 1, np.inf], (len(reaches), 1))
    with jax.enable_x64(True):
        compiled = jax.jit(jax.vmap(type(propagator).after_a_pass, (None, 0, 0)))(
            propagator, reaches, ceilings
        )
    expected = [propagator.after_a_pass(*pair) for pair in zip(reaches, ceilings, strict=True)]
    assert (expected < reaches).any()
    np.testing.assert_allclose(compiled, expected, rtol=1e-9, atol=1e-9)
    np.testing.assert_array_equal(propagator.after_a_pass(reaches, ceilings), expected)


def test_the_ends_of_products_and_quotients_hold_in_exact_arithmetic():
    """Every pair of ranges with these ends, and each end that is finite as the point."""
    ends = [-np.inf, -7.1, -1e-9, 0.0, 0.3, 1e7 / 3, np.inf]
    ranges = [pair for pair in itertools.combinations_with_replacement(ends, 2) if np.isfinite(pair).any()]
    product = Bilinear(np.array([2]), np.array([[0], [1]]))
    for first, second in itertools.product(ranges, repeat=2):
        for u, v in itertools.product(*(filter(np.isfinite, pair) for pair in (first, second))):
            z = Fraction(u) * Fraction(v)
            near = (np.nextafter(u * v, -np.inf), np.nextafter(u * v, np.inf)) if z else (0.0, 0.0)
            least, most = product.implied(*np.transpose([first, second, near]))
            for exact, low, high in zip((z, u, v), least, most, strict=True):
                assert not exact < float(low[0]) and not exact > float(high[0]), (first, second, u, v)


@pytest.mark.parametrize("seed", range(4))
def test_odd_cycles_cut_off_the_fractional_point_and_no_whole_one(seed):
    form, _ = lowered(sparse.max_cut(8, seed))
    v = np.append(np.full(form.n, 0.5), np.zeros(len(form.steps) - form.n))
    cuts, limits = violated_cycles(unit_products(form), v)
    assert len(limits) and (cuts @ v < limits).all()
    for x in itertools.product((0.0, 1.0), repeat=form.n):
        assert (cuts @ form.lifted(np.array(x)) >= limits).all()


def test_blocks_keep_their_products_unless_squares_need_less_branching():
    def kinds(Q, integrality=0):
        limit = QuadraticConstraint(Quadratic(Q), ub=1)
        problem = Problem(Linear(np.ones(6)), bounds=(0, 1), integrality=integrality)
        return {
            type(each).__name__
            for each in lowered(problem.replace(quadratic_constraints=limit))[0].operations
        }

    F = np.random.default_rng(0).normal(size=(6, 6))
    assert kinds(F @ F.T) == kinds(F @ F.T - 9 * np.outer(F[0], F[0])) == {"Unary"}
    assert kinds(np.eye(6, k=1)) == kinds(-F @ F.T, integrality=1) == {"Bilinear"}


def test_only_parts_that_need_branching_stand_alone():
    assert len(parts_of(lowered(sparse.separate_curves(5, 0, is_convex=False))[0])) == 5
    assert len(parts_of(lowered(sparse.separate_curves(5, 0))[0])) == 1


@pytest.mark.parametrize("seed", range(3))
def test_entries_act_as_their_dense_matrix(seed):
    rng = np.random.default_rng(seed)
    rows, columns, values = rng.integers(5, size=30), rng.integers(6, size=30), rng.normal(size=30)
    A, table = Entries(rows, columns, values, (5, 6)), np.zeros((5, 6))
    np.add.at(table, (rows, columns), values)
    x, y = rng.normal(size=6), rng.normal(size=5)
    for each in A, A.merged(), Entries.of(table), Entries.of(A.sparse()):
        np.testing.assert_allclose(np.append(each @ x, y @ each), np.append(table @ x, y @ table))
        np.testing.assert_allclose(each.select(y > 0).dense(), table[y > 0])
    assert sorted(zip(*matches(rows, columns), strict=True)) == list(
        map(tuple, np.argwhere(rows[:, None] == columns))
    )
    links = np.eye(12)
    links[rows[:6] * 2, columns[:6]] = links[columns[:6], rows[:6] * 2] = 1
    assert (
        components(rows[:6] * 2, columns[:6], 12) == (np.linalg.matrix_power(links, 12) > 0).argmax(axis=1)
    ).all()
