"""What a result says in words and by name: conflicts, the causes of NUMERICAL, and tables."""

import pickle
import re

import numpy as np
import pandas
import pytest
import scipy.optimize

import jaxmp
from jaxmp import Linear, Problem, Product, Quadratic, QuadraticConstraint, Status, solve, solve_batch
from jaxmp.interfaces.cli import main

PLANT = """minimize
 cost: rail + 2 road
subject to
 spare: rail - road <= 9
 demand: rail + road >= {demand}
bounds
 rail <= 2
 road <= 1
end"""


@pytest.fixture
def plants(tmp_path):
    for demand in 3, 4:
        (tmp_path / f"{demand}.lp").write_text(PLANT.format(demand=demand))
    return [tmp_path / "3.lp", tmp_path / "4.lp"]


def test_the_rows_that_conflict_are_named():
    A = np.vstack([np.random.default_rng(0).uniform(size=(18, 5)), np.ones(5), -np.ones(5)])
    result = solve(Problem(Linear(np.ones(5)), A_ub=A, b_ub=[50] * 18 + [3, -4]))
    assert result.message.startswith("No point satisfies A_ub[18] and A_ub[19];")


@pytest.mark.parametrize("seed", range(12))
def test_a_conflict_is_one_and_has_no_spare_member(seed):
    rng = np.random.default_rng(seed)
    A, E, b = rng.normal(size=(12, 4)), rng.normal(size=(1, 4)), rng.normal(size=12) - 1
    result = solve(Problem(Linear(np.ones(4)), A_ub=A, b_ub=b, A_eq=E, b_eq=1, bounds=(-1, 1)))
    members = re.findall(r"(A_ub|A_eq|lower|upper)(?: end of bounds)?\[(\d+)\]", result.message)

    def is_feasible(members):
        ub, eq, lower, upper = (
            [int(i) for name, i in members if name == kind] for kind in ("A_ub", "A_eq", "lower", "upper")
        )
        bounds = [(-1 if j in lower else None, 1 if j in upper else None) for j in range(4)]
        return scipy.optimize.linprog(np.zeros(4), A[ub], b[ub], E[eq], np.ones(len(eq)), bounds).success

    assert result.status is Status.INFEASIBLE and not is_feasible(members)
    assert all(is_feasible(members[:i] + members[i + 1 :]) for i in range(len(members)))


def test_a_long_conflict_is_cut_short():
    message = solve(Problem(Linear(np.ones(50)), A_eq=np.ones(50), b_eq=51, bounds=(0, 1))).message
    assert (
        message.startswith("No point satisfies A_eq[0], the upper end of bounds[0], ")
        and "41 more bounds" in message
    )


def test_the_default_bounds_are_blamed_only_if_they_take_part():
    assert (
        "A_ub[0] with the default bounds" in solve(Problem(Linear([1, 1]), A_ub=[[1, 1]], b_ub=[-1])).message
    )
    odd = solve(Problem(Linear([1, 1]), A_eq=[[2, -2]], b_eq=[1], integrality=1))
    assert odd.status is Status.INFEASIBLE and "whole numbers" in odd.message and "x >= 0" not in odd.message


def test_a_files_names_reach_the_message(plants, capsys):
    expected = "No point satisfies row demand, the upper bound of rail and the upper bound of road;"
    problems = list(map(jaxmp.read, plants))
    batch = solve_batch(iter(problems))
    results = solve(problems[1]), solve(problems[1].replace(b_ub=[9, -5])), batch[1], batch[1:][0]
    assert all(
        result.message.startswith(expected) for result in (*results, pickle.loads(pickle.dumps(batch))[1])
    )
    main(["solve", *map(str, plants)])
    assert expected in capsys.readouterr().out


def test_results_by_name_and_as_columns(plants):
    named, bare = jaxmp.read(plants[0]), Problem(Product([1], 1))
    assert solve(named).by_name() == {"rail": 2, "road": 1} and solve(bare).by_name() == {"x[0]": 0}
    sweep = solve_batch(named.replace(b_ub=[[9, -1], [9, -3]], A_ub=named.A_ub.toarray()))
    assert {name: list(values) for name, values in sweep.by_name().items()} == {
        "rail": [1, 2],
        "road": [0, 1],
    }

    table = pandas.DataFrame(solve_batch([named, bare, None]).to_columns())
    assert table["status"].tolist() == ["optimal", "optimal", "invalid"] and table["fun"][0] == 4
    np.testing.assert_array_equal(table[["x[rail]", "x[0]"]], [[2, np.nan], [np.nan, 0], [np.nan, np.nan]])
    assert table["nodes"].dtype == int and len(pandas.DataFrame(solve(named).to_columns())) == 1
    assert len(pandas.DataFrame(solve_batch([]).to_columns())) == 0


TILT = 2.0**-34
WEDGE = {"A_ub": [[1, TILT - 1], [-1, 1 + 2 * TILT]], "b_ub": [TILT / 2, TILT], "bounds": (-2, 2)}
PARABOLA = QuadraticConstraint(Quadratic(np.diag([2, 0]), [0, -1]), ub=0)


@pytest.mark.parametrize(
    ("problem", "tol", "advice"),
    [
        (jaxmp.random_problem("unit-box", 2, 3, 4, 0), 1e-18, "larger tol"),
        (Problem(Linear([-1, 0]), quadratic_constraints=PARABOLA), 1e-6, "bound the variables"),
        (Problem(Linear([1, 1]), **WEDGE, maximize=True), 1e-6, "only within the feasibility tolerance"),
    ],
    ids=["tol", "an open region", "a thin wedge"],
)
def test_the_advice_for_numerical_fits_its_cause(problem, tol, advice):
    result = solve(problem, tol=tol)
    assert result.status is Status.NUMERICAL and advice in result.message
