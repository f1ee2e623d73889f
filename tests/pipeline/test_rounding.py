"""Problems on which rounding, tolerances or units could buy a wrong answer."""

import json

import numpy as np
import pytest

import jaxmp
from experiments.instances.hard import HARD_FAMILIES
from experiments.judges.campaign import check
from jaxmp import Problem, Product, ProductConstraint, Quadratic, Status, SumOfProducts
from jaxmp.interfaces.cli import main
from tests.paths import FIXTURES


@pytest.fixture(autouse=True)
def judged_by_nodes(monkeypatch):
    """So that no verdict on a hard family depends on the machine's speed."""
    monkeypatch.setattr("experiments.judges.exact.judge.LIMITS", {"node_limit": 300})


FAULTS = FIXTURES / "faults"
ANSWERS = json.loads((FAULTS / "expected.json").read_text())

# 1e15 (x − y)² − (x + y)² + x + y is least at (10, 10).
STEEP_PENALTY = Problem(
    SumOfProducts([[1e15, -1e15], [-1, -1]], 0, [[1, -1], [1, 1]], 0, linear=1), bounds=(0, 10)
)


@pytest.mark.parametrize("name", ANSWERS)
def test_file_from_the_command_line(name, capsys):
    main(["solve", "--json", str(FAULTS / name)])
    record, answer = json.loads(capsys.readouterr().out), ANSWERS[name]
    assert record["status"] == answer["status"]
    if "fun" in answer:
        assert record["fun"] == pytest.approx(answer["fun"], rel=2e-6)
    if "x" in answer:
        assert record["x"] == pytest.approx(answer["x"], rel=1e-3)


@pytest.mark.parametrize(("count", "value"), [(1500, 0.1), (3000, 0.7), (999, 1e6 / 3)])
def test_a_long_sum_of_fixed_variables_meets_its_limit(count, value):
    ones = np.ones((1, count))
    problem = Problem(Product(ones, 1), A_ub=-ones, b_ub=[-count * value], bounds=(value, value))
    result = jaxmp.solve(problem)
    assert result.success and result.fun == pytest.approx(count * value + 1)


def test_a_long_sum_that_misses_its_limit_is_infeasible():
    ones = np.ones((1, 1500))
    problem = Problem(Product(ones, 1), A_ub=-ones, b_ub=[-150.001], bounds=(0.1, 0.1))
    assert jaxmp.solve(problem).status is Status.INFEASIBLE


@pytest.mark.parametrize(("width", "depth"), [(3, 7), (4000, 8000), (0.1, 0.3), (123456, 2**-20)])
def test_only_a_corner_is_feasible(width, depth):
    def problem(area):
        constraints = [ProductConstraint(Product(np.eye(2)), lb=area)]
        return Problem(Product([[1, 1]]), bounds=[(0, width), (0, depth)], product_constraints=constraints)

    result = jaxmp.solve(problem(width * depth))
    assert result.success and result.x == pytest.approx([width, depth])
    assert jaxmp.solve(problem(width * depth * 1.00001)).status is Status.INFEASIBLE


def test_every_bound_is_valid_beside_a_steep_penalty():
    bounds = []
    result = jaxmp.solve(STEEP_PENALTY, callback=lambda state: bounds.append(state.bound))
    assert result.success and result.fun == pytest.approx(-380)
    assert max([*bounds, result.bound, jaxmp.solve(STEEP_PENALTY, node_limit=1).bound]) <= -380


def test_a_steep_penalty_stated_as_a_matrix():
    Q = 2e15 * np.array([[1, -1], [-1, 1]]) - 2
    problem = Problem(Quadratic(Q, [1, 1]), bounds=(0, 10))
    assert jaxmp.solve(problem, node_limit=1).bound <= -380
    assert jaxmp.solve(problem).fun == pytest.approx(-380)


@pytest.mark.parametrize("seed", [276, 854, 1167, 1388])
def test_a_geometric_program_with_a_flat_direction_is_proved(seed):
    assert check("geometric", seed, False)[:2] == ("optimal", "agrees")


@pytest.mark.parametrize("family", HARD_FAMILIES)
def test_each_construction_against_its_exact_truth(family):
    verdicts = [check(family, seed, False) for seed in range(len(HARD_FAMILIES[family]))]
    assert [verdict for verdict in verdicts if verdict.finding == "wrong"] == []
    assert np.mean([verdict.finding == "undecided" for verdict in verdicts]) <= 0.25


@pytest.mark.parametrize(
    ("family", "seed"), [("steep", 730), ("steep", 791), ("graded", 120), ("graded", 560), ("geometric", 582)]
)
def test_an_optimum_does_not_hide_under_the_floor_of_the_gap_or_behind_a_zero(family, seed):
    assert check(family, seed, False).finding != "wrong"


def test_a_centre_that_misses_an_equality_does_not_move_it():
    assert check("offsets", 104492, False).finding != "wrong"


def test_an_excess_that_no_step_removes_is_charged_to_the_gap():
    assert check("steep", 200805, False).finding != "wrong"


def test_zero_over_zero_is_no_optimum():
    assert check("degenerate", 201673, False).finding == "checked"


def test_a_zero_over_zero_that_another_constraint_excludes_is_not_blamed():
    assert check("steep", 216539, False).status != "refused"


def test_a_point_that_misses_a_row_next_to_zero_over_zero_is_no_incumbent():
    assert check("geometric", 218267, False)[:2] == ("optimal", "agrees")


def test_a_zero_factor_is_found_on_an_unbounded_face():
    assert check("degenerate", 104821, True)[:2] == ("optimal", "checked")


def test_a_geometric_program_is_solved_although_its_objective_is_zero_over_zero_at_a_corner():
    # z ≤ min(2x, 1) and x·y² ≤ 1 give √x / (z²·√y) ≥ x^¾ / z², which is least at x = ½.
    limit = ProductConstraint(Product(np.eye(3)[:2], 0, [1, 2]), ub=1)
    objective, bounds = Product(np.eye(3), 0, [0.5, -0.5, -2]), [(0, None), (0, None), (0, 1)]
    problem = Problem(objective, A_ub=[[-2, 0, 1]], b_ub=[0], bounds=bounds, product_constraints=[limit])
    result = jaxmp.solve(problem)
    assert result.success and result.fun == pytest.approx(0.5**0.75)


def test_a_row_of_one_entry_keeps_the_fraction_that_its_bound_would_lose():
    """1.25y ≤ 1.25e13 + 1.8125 allows y = 1e13 + 1.45, which lies between two floats."""
    assert check("offsets", 920774, False).finding != "wrong"


@pytest.mark.parametrize(("centre", "clearance"), [(1e7, 2**-7), (2**13, 2**-25)])
def test_a_zero_that_only_the_rounding_of_a_limit_allows_is_no_optimum(centre, clearance):
    """The factor x − zero stays over `clearance` on a disc of radius 1, whose terms are multiplied out."""
    disc = jaxmp.QuadraticConstraint(jaxmp.Quadratic(2 * np.eye(2), -2 * centre, 2 * centre**2), ub=1)
    zero = centre - 1 - clearance
    bounds = [(zero, 2 * centre), (1, 2 * centre)]
    problem = Problem(Product(np.eye(2), [-zero, 0]), bounds=bounds, quadratic_constraints=disc)
    assert jaxmp.solve(problem, node_limit=20).fun >= 0.99 * clearance * centre


def test_a_decimal_limit_on_a_product_far_from_zero_keeps_its_point():
    limit = ProductConstraint(Product([2.2], -2199999.96), ub=0.04)
    result = jaxmp.solve(Problem(jaxmp.Linear([1]), bounds=(1e6, 1e6 + 2), product_constraints=limit))
    assert result.success and result.fun == 1e6


def test_a_limit_that_becomes_a_row_keeps_a_small_difference_of_large_numbers():
    left = ProductConstraint(Product([-0.1], 10_000_000.5), lb=10_000_000)
    rows = {"A_ub": [[0.1]], "b_ub": [10_000_000.5], "product_constraints": left}
    result = jaxmp.solve(Problem(jaxmp.Linear([1]), **rows, integrality=1, maximize=True))
    assert result.success and result.fun == 5
