"""Solves with a certificate: what the checker then establishes, and what happens where there is none."""

import itertools
import json
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.scipy.special import xlogy
from pytest import approx

import jaxmp
from experiments.instances import families
from experiments.instances.models import haverly
from experiments.judges import campaign, mutations, scip
from jaxmp import Constraint, Function, Linear, Problem, Product, Quadratic, QuadraticConstraint, Status
from jaxmp.interfaces.cli import main
from jaxmp.search.bounders.lifted.bounder import Lifted
from jaxmp.search.recording import rectangles
from jaxmp.search.recording.recorder import Recorder
from tests.paths import FIXTURES, ROOT

RNG = np.random.default_rng(26)
HARD = jaxmp.random_problem("opposed", 7, 8, 24, 0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof"


def proved(problem, path, **options):
    """The result, what the checker makes of its file, and the letters of the steps."""
    result = jaxmp.solve(problem, certificate=path, **options)
    found = jaxmp.check(problem, path)
    if problem.objective.is_logarithmic:
        assert found.log_bound == result.log_bound
    assert found.bound == approx(result.bound, rel=1e-13)
    return result, found, b"".join(each.letter for each in mutations.records_of(path))


def max_cut(n):
    """Of a complete graph, whose odd cycles are triangles."""
    Q = np.triu(RNG.integers(1, 5, (n, n)), 1)
    return Problem(Quadratic(-4 * Q, (Q + Q.T).sum(axis=1)), bounds=(0, 1), integrality=1, maximize=True)


def ellipse(n):
    root = RNG.normal(size=(n, n))
    return QuadraticConstraint(Quadratic(root @ root.T + np.eye(n)), ub=3)


CLASSES = {
    "a product": jaxmp.random_problem("opposed", 3, 5, 10, 0),
    "mixed exponents": jaxmp.random_problem("mixed-box", 4, 5, 8, 0).replace(maximize=True),
    "no upper bounds": jaxmp.random_problem("two-factor", 2, 6, 8, 0),
    "factors that only the rows keep positive": Problem(
        Product([[1, -1], [-1, 0]], [0.5, 3]), A_ub=[[-1, 1], [1, 1]], b_ub=[0.25, 2]
    ),
    "free variables": Problem(
        Linear([1, 2]), A_ub=[[-3, -1], [1, -3], [1, 1.1]], b_ub=[1, 2, 5], bounds=(None, None)
    ),
    "a sum of products": Problem(
        jaxmp.SumOfProducts(RNG.normal(size=(2, 5)), 0.1, RNG.normal(size=(2, 5)), 0.3), bounds=(-1, 1)
    ),
    "a sparse quadratic": Problem(
        Quadratic(sp.random_array((9, 9), density=0.2, rng=RNG), -0.2), bounds=(-1, 2)
    ),
    "a free ellipsoid": Problem(
        Linear(RNG.normal(size=4)), bounds=(None, None), quadratic_constraints=ellipse(4)
    ),
    "pooling": haverly(3),
    "product constraints": families.limited_products(0),
    "8 binaries": jaxmp.random_problem("opposed", 3, 5, 12, 0).replace(integrality=np.arange(12) < 8),
    "a cut": max_cut(7),
    "complementarity": Problem(
        Quadratic(2 * np.eye(2), [-2, -2.4]),
        bounds=(0, 9),
        quadratic_constraints=QuadraticConstraint(Quadratic([[0, 1], [1, 0]]), 0, 0),
    ),
}


@pytest.mark.parametrize("name", CLASSES)
def test_the_optimum_is_scips(name, path):
    problem = CLASSES[name]
    result, found, _ = proved(problem, path)
    value, bound = (found.log_value, found.log_bound) if problem.objective.is_logarithmic else found[:2]
    assert result.success and result.gap <= 1e-6 and found.tolerance < 1e-9 and not found.is_infeasible
    assert 0 < problem.sign * (value - bound) <= 1e-6 * max(abs(value), 1)
    assert value == approx(scip.solve(problem).value, rel=1e-5, abs=1e-5)
    np.testing.assert_array_equal(found.x, result.x)


FORMULAS = {
    "ratios": lambda x: (x[0] + 1) / (x[1] + 2) + 3 / (1 + x[0] + x[1]) - x[0] * x[1] / 4,
    "powers": lambda x: (x[0] - 1) ** 3 - x[0] * x[1] ** 1.5 + (x[1] - 0.5) ** 4 + (x[0] + 1) ** -2,
    "exp and log": lambda x: jnp.exp(-x[0] * x[1]) + jnp.log(1 + x[0]) + 2.0 ** x[1] / 5,
    "entropy": lambda x: xlogy(x[0], x[0]) + (x[1] + 0.1) * jnp.log(x[1] + 0.1) - xlogy(x[1], x[0] + 1),
    "kinks": lambda x: jnp.abs(x[0] - x[1]) - jnp.maximum(x[0] * x[1], 1.0) + jnp.sqrt(x[0] + 1),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_formulas_bound_is_under_a_grid(name, path):
    limit = Constraint(Function(lambda x: x @ x, 2), ub=5)
    result, found, _ = proved(Problem(Function(FORMULAS[name], 2), bounds=(0, 2), constraints=limit), path)
    grid = np.array(list(itertools.product(np.linspace(0, 2, 201), repeat=2))).T
    with jax.enable_x64(True):
        least = float(FORMULAS[name](grid[:, (grid**2).sum(axis=0) <= 5]).min())
    assert result.success and found.bound <= least <= found.value + 0.02 and found.value - found.bound < 1e-5


def test_the_shor_bound_is_recorded(path):
    problem = Problem(Quadratic(RNG.integers(-50, 51, (20, 20)), RNG.integers(-50, 51, 20)), bounds=(0, 1))
    result, found, letters = proved(problem, path)
    assert letters.count(b"q") > 1 and result.bounders["shor"].closures >= 1
    assert found.bound == approx(scip.solve(problem).value, rel=1e-5)


def test_the_lifted_bound_is_recorded(path, monkeypatch):
    eager = rectangles._Lifted(first_split=0, least_gain=1.5)
    monkeypatch.setattr(rectangles, "_Lifted", lambda unless: eager)
    problem = jaxmp.read(FIXTURES / "certificate-1" / "lifted.json")
    result, found, letters = proved(problem, path, node_limit=1000)
    assert isinstance(eager, Lifted) and b"l" in letters and result.success
    assert found.log_bound == approx(scip.solve(problem).value, abs=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"A_ub": [[1, 1]], "b_ub": [-1]},
        {"bounds": [(0, 1), (2, 1)]},
        {"A_eq": [[2, 4]], "b_eq": [3], "integrality": 1},
        {"quadratic_constraints": QuadraticConstraint(Quadratic([[0, 1], [1, 0]], [-3, -3]), lb=0.5)},
    ],
)
def test_infeasibility(changes, path):
    result, found, _ = proved(Problem(Product([[1, 2], [3, 1]], 1), bounds=(0, 3)).replace(**changes), path)
    assert result.status == Status.INFEASIBLE and found.is_infeasible and not len(found.x)


def test_a_factor_that_is_also_a_row_with_a_huge_limit_keeps_its_sign(path):
    problem = Problem(Product([[0, 1.75], [2, 0]]), A_ub=[[1.75, 2], [2, 0]], b_ub=[4e14, 2.5e14])
    assert proved(problem, path)[1].bound == 0


@pytest.mark.parametrize("problem", [families.rayleigh(4, 0), families.path_loss(3, 1)])
def test_the_bound_on_boxes_is_recorded(problem, path):
    result, found, letters = proved(problem, path)
    assert result.success and b"rd" in letters and b"cd" not in letters
    assert found.log_bound == approx(scip.solve(problem).value, abs=1e-5)


def test_boxes_that_rounding_keeps_open_are_given_up(path):
    f = families.rayleigh(3, 0).objective
    far = Problem(Product(f.C, f.d - 1e7 * f.C.sum(axis=1), f.gamma), bounds=(1e7, 1e7 + 1), maximize=True)
    with pytest.warns(RuntimeWarning, match="rounding"):
        assert jaxmp.solve(far, certificate=path, node_limit=50_000).success


def test_a_gap_under_the_rounding_of_the_objectives_constant_gets_no_certificate(path):
    f = Linear([500000000.5, 399999999], -5e8)
    problem = Problem(f, A_ub=[[-5, -4]], b_ub=[-5], bounds=[(0, 3), (0, 1)], integrality=1)
    with pytest.warns(RuntimeWarning, match="rounding"):
        assert jaxmp.solve(problem, certificate=path).fun == 0.5 and not path.exists()
    assert proved(problem, path, tol=1e-4)[1].bound == approx(0.5, abs=1e-4)


def test_a_zero_factor_needs_only_the_signs(path):
    result, found, _ = proved(Problem(Product([[1, 0], [1, 1]], [0, 1]), bounds=(0, 1)), path)
    assert result.success and found.value == found.bound == 0


@pytest.mark.parametrize("nodes", [0, 6, 40])
@pytest.mark.parametrize("problem", [HARD, families.ratios(0)], ids=["rectangles", "boxes"])
def test_a_limit_proves_the_bound_that_was_reached(problem, nodes, path):
    result, found, _ = proved(problem, path, node_limit=nodes)
    assert result.status == Status.NODE_LIMIT
    assert not nodes or 0 < problem.sign * (result.fun - found.bound) < np.inf


def test_ctrl_c_in_the_second_search_proves_what_was_reached(path, monkeypatch):
    calls, divide = itertools.count(), Recorder.divide

    def interrupted(*arguments):
        if next(calls) == 3:
            raise KeyboardInterrupt
        return divide(*arguments)

    monkeypatch.setattr(Recorder, "divide", interrupted)
    result, found, _ = proved(families.energy(0, 3), path)
    assert result.status == Status.INTERRUPTED and result.fun < found.bound < np.inf


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (Problem(Linear([-1])), "unbounded"),
        (Problem(Linear([1, 1e-70]), bounds=(0, 1)), "size of a coefficient"),
        (
            Problem(jaxmp.Function(lambda x: ((2 * x[0]) ** 0.3) ** -1 * x[0], 1), bounds=(0, 1)),
            "near a pole",
        ),
    ],
)
def test_where_there_is_none_it_says_why_and_keeps_the_old_file(problem, cause, path):
    path.write_text("old")
    with pytest.warns(RuntimeWarning, match=cause):
        result = jaxmp.solve(problem, certificate=path)
    assert result.status == jaxmp.solve(problem).status
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]


def test_a_full_disk_loses_no_result_and_leaves_no_part(path, monkeypatch):
    def fails(self, file, *_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Recorder, "write", fails)
    with pytest.warns(RuntimeWarning, match="No space"):
        assert jaxmp.solve(haverly(1), certificate=path).fun == approx(400)
    assert not list(path.parent.iterdir())


def test_a_bad_path_is_refused_before_the_solve(tmp_path):
    for bad, error in (tmp_path / "no" / "proof", OSError), (tmp_path, OSError), (3, ValueError):
        with pytest.raises(error):
            jaxmp.solve(haverly(1), certificate=bad)
    with pytest.raises(ValueError, match="under a JAX transform"):
        jax.jit(lambda: jaxmp.solve(haverly(1), certificate=tmp_path / "proof").fun)()


def test_the_commands(path, capsys):
    model, other = (str(ROOT / "examples" / name) for name in ("plants.lp", "cost-times-time.json"))
    assert main(["solve", model, "--certificate", str(path)]) == 0
    assert main(["check", model, str(path)]) == 0 and "tolerance" in capsys.readouterr().out
    assert main(["check", other, str(path)]) == 1 and "is refused at" in capsys.readouterr().err
    assert (
        main(["check", model, str(path) + "?"])
        == main(["solve", model, other, "--certificate", str(path)])
        == 2
    )
    assert main(["solve", model, "--certificate", model]) == 2
    jaxmp.write(Problem(Linear([-1])), unbounded := path.with_suffix(".json"))
    assert (
        main(["solve", str(unbounded), "--certificate", str(path)]) == 1
        and "unbounded" in capsys.readouterr().err
    )


def test_the_checker_runs_alone_on_the_stored_files(tmp_path):
    shutil.copy(ROOT / "jaxmp" / "checker.py", tmp_path)
    stored = [FIXTURES / "certificate-1" / name for name in ("pooling.json", "pooling.proof")]
    hidden = (
        "import sys, runpy; sys.modules.update(jaxmp=None, jax=None, scipy=None); "
        "runpy.run_path('checker.py', run_name='__main__')"
    )
    run = subprocess.run(
        [sys.executable, "-c", hidden, *stored], cwd=tmp_path, capture_output=True, text=True
    )
    printed = dict(line.split() for line in run.stdout.splitlines())
    assert run.returncode == 0 and [float(printed[name]) for name in ("value", "bound")] == approx([750, 750])
    (tmp_path / "other.json").write_text(json.dumps(json.loads(stored[0].read_text()) | {"b_ub": [200, 300]}))
    assert (
        subprocess.run(
            [sys.executable, "checker.py", "other.json", stored[1]], cwd=tmp_path, capture_output=True
        ).returncode
        == 1
    )


def test_a_short_campaign():
    assert (
        campaign.main(
            [
                "--certify",
                "--count",
                "12",
                "--workers",
                "1",
                "--kinds",
                "wider",
                "integers",
                "sparse",
                "--time-limit",
                "5",
            ]
        )
        == 0
    )
