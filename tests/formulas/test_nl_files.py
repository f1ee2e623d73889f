""".nl files and JSON version 3: with SCIP and Pyomo on the other side, and damaged."""

import os
import struct
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pyomo.environ as pyo
import pyscipopt
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pytest import approx

import jaxmp
import jaxmp.pyomo
from jaxmp import Constraint, Function, Problem
from jaxmp.interfaces.cli import main
from jaxmp.interfaces.files import nl_format
from tests.paths import FIXTURES

HEADER = (
    "g3 1 1 0\n 1 0 1 0 0\n 0 1\n 0 0\n 0 1 0\n 0 0 0 1\n 0 0 0 0 0\n 0 0\n 0 0\n 0 0 0 0 0\nb\n0 1 2\nO0 0\n"
)


def mixed():
    shared = Function(
        lambda x: jnp.array([(u := jnp.exp(x[1] - x[2])) + u * x[0], jnp.maximum(x[1], x[2] ** 3)]), 3
    )
    return Problem(
        Function(lambda x: x[0] ** 1.5 / (1 + x[1]) - jnp.log(x[2]) + abs(x[1] - 1) + 2, 3),
        A_eq=[[1, 1, 1]],
        b_eq=[3.5],
        bounds=[(1, 4), (0, 2), (0.1, None)],
        constraints=[Constraint(shared, [1.5, -np.inf], [9, 2]), Constraint(jaxmp.Linear([0, 1, -1]), ub=5)],
        product_constraints=jaxmp.ProductConstraint(jaxmp.Product(np.eye(3), gamma=[1, 0.5, -1]), lb=0.2),
        quadratic_constraints=jaxmp.QuadraticConstraint(jaxmp.Quadratic(np.triu(np.ones((3, 3)))), ub=9),
        integrality=[1, 0, 0],
    )


def by_scip(path):
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.optimize()
    return model.getObjVal()


@pytest.mark.parametrize(
    ("problem", "suffix"),
    [
        (mixed, ".nl"),
        (lambda: jaxmp.random_problem("opposed", 3, 2, 3, 0).replace(maximize=True), ".nl"),
        (lambda: Problem(Function(lambda x: x[0] * x[1] - 3 * x[0], 2), bounds=(1, 4)), ".lp"),
    ],
)
def test_scip_and_read_find_the_same_optimum_in_a_written_file(problem, suffix, tmp_path):
    jaxmp.write(problem := problem(), path := tmp_path / f"model{suffix}")
    result, again = jaxmp.solve(problem), jaxmp.solve(jaxmp.read(path))
    assert result.success and [again.fun, by_scip(path)] == approx([result.fun] * 2, rel=1e-5)
    assert again.x == approx(result.x, abs=1e-4)


def test_version_3_is_written_as_it_was_stored(tmp_path):
    stored = jaxmp.read(FIXTURES / "version-3.json")
    jaxmp.write(stored, tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (FIXTURES / "version-3.json").read_text()
    assert jaxmp.solve(stored).fun == approx(jaxmp.solve(mixed()).fun)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"exp"', '"eval"', "operation cannot be"),
        ('"n": 3', '"n": 1', "whole numbers from 0 to"),
        ('"shape": [2]', '"shape": [3]', "an output for each"),
    ],
)
def test_a_bad_formula_in_json(old, new, cause, tmp_path):
    (tmp_path / "bad.json").write_text((FIXTURES / "version-3.json").read_text().replace(old, new))
    with pytest.raises(ValueError, match=cause):
        jaxmp.read(tmp_path / "bad.json")


def test_a_file_that_is_cut_off_or_damaged_gets_an_error_with_its_line(tmp_path):
    jaxmp.write(mixed(), tmp_path / "model.nl")
    text, rng = (tmp_path / "model.nl").read_text(), np.random.default_rng(0)
    for end in range(1, len(text), 3):
        with pytest.raises(ValueError, match=r"^line \d+: "):
            nl_format.parse(text[:end])
    words, refused = (
        ["", "o", "o54", "o2", "v9", "n0", "n1e999", "-1", "99999999999", "V9 0 0", "S0 1 x", "r", "é", "3"],
        0,
    )
    for _ in range(600):
        lines = text.split("\n")
        lines[rng.integers(len(lines))] = rng.choice([*words, *lines])
        try:
            nl_format.parse("\n".join(lines))
        except ValueError as error:
            refused += 1
            assert str(error).startswith("line ")
    assert refused > 300


def test_long_sums_are_read_and_deep_nesting_is_refused():
    chain = nl_format.parse(HEADER + "o0\n" * 20_000 + "v0\n" + "o44\nv0\n" * 20_000)
    assert jaxmp.solve(chain).fun == approx(1 + 20_000 * np.e)
    with pytest.raises(ValueError, match="deeper than the limit of 1,000"):
        nl_format.parse(HEADER + "o44\n" * 5000 + "v0\n")
    with pytest.raises(ValueError, match=r"line 14: jaxmp cannot bound sin \(o41\)"):
        nl_format.parse(HEADER + "o41\nv0\n")


def test_the_binary_form(tmp_path):
    body = b"b0" + struct.pack("<dd", 1, 2) + b"O" + struct.pack("<ii", 0, 1)
    body += (
        b"o" + struct.pack("<ii", 54, 3) + b"s\x03\x00n" + struct.pack("<d", 0.5) + b"o\x2b\0\0\0v\0\0\0\0"
    )
    data = b"b" + HEADER[1 : HEADER.index("b\n")].encode() + body
    (tmp_path / "model.nl").write_bytes(data)
    assert jaxmp.solve(jaxmp.read(tmp_path / "model.nl")).fun == approx(3.5 + np.log(2))
    (tmp_path / "model.nl").write_bytes(data[:-2])
    with pytest.raises(ValueError, match="cut off"):
        jaxmp.read(tmp_path / "model.nl")


def plant():
    model = pyo.ConcreteModel()
    model.size, model.lines = pyo.Var([0, 1], bounds=(0, 6)), pyo.Var(domain=pyo.Integers, bounds=(1, 9))
    model.total = pyo.Expression(expr=model.size[0] + model.size[1])
    model.cost = pyo.Objective(
        expr=-3 * model.size[0] ** 0.6 - 4 * model.size[1] ** 0.6 - model.lines, sense=pyo.maximize
    )
    model.demand = pyo.Constraint(expr=(10, model.total, 11))
    model.strain = pyo.Constraint(expr=model.total / model.lines + 0.1 * pyo.log(model.total) <= 4)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


@pytest.mark.parametrize("name", ["jaxmp", "asl:jaxmp"])
def test_pyomo_gets_values_and_duals(name, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    solver = pyo.SolverFactory(
        name, **{"executable": str(Path(sys.executable).with_name("jaxmp"))} if ":" in name else {}
    )
    results = solver.solve(model := plant(), options={"tol": 1e-7})
    assert pyo.check_optimal_termination(results)
    assert [model.size[0].value, model.size[1].value, model.lines.value] == approx([6, 4, 3])
    assert [model.dual[model.demand], model.dual[model.strain]] == approx([-2.4 * 4**-0.4, 0])


def test_pyomos_other_endings():
    model = plant()
    assert SolverFactory("jaxmp").solve(model).objective_bound == approx(pyo.value(model.cost), rel=1e-6)
    model.either = pyo.SOSConstraint(var=model.size, sos=1)
    assert pyo.SolverFactory("jaxmp").solve(model).solver.termination_condition == "infeasible"
    model.wave = pyo.Constraint(expr=pyo.sin(model.size[0]) <= 0)
    with pytest.raises(ValueError, match=r"cannot bound sin.*in wave"):
        pyo.SolverFactory("jaxmp").solve(model)


def test_options_come_from_the_environment_and_then_the_arguments(tmp_path, monkeypatch, capsys):
    jaxmp.write(mixed(), tmp_path / "model.nl")
    monkeypatch.setenv("jaxmp_options", "node_limit 0 tol=1e-3")
    stub = str(tmp_path / "model")
    for arguments, code in ([], 401), (["node_limit=9999"], 0):
        assert main([stub, "-AMPL", *arguments]) == 0
        assert Path(f"{stub}.sol").read_text().endswith(f"objno 0 {code}\n")
    assert main([stub, "-AMPL", "speed=9"]) == 2 and "no option 'speed'" in capsys.readouterr().err
