"""Semi-continuous variables, ordered sets and indicators, against SCIP's reading of the same files."""

import numpy as np
import pyscipopt
import pytest

import jaxmp
from tests.paths import FIXTURES

N = 5


def drawn(seed):
    """An LP file with each kind. Some variables have no bounds of their own, and rows keep those near."""
    rng = np.random.default_rng(seed)

    def terms(count):
        return " ".join(f"{rng.choice([-3, -2, -1, 1, 2, 4]):+} x{j}" for j in rng.permutation(N)[:count])

    def members():
        return " ".join(f"x{j}:{w}" for j, w in zip(rng.permutation(N)[:4], rng.permutation(9), strict=False))

    lines = ["Maximize", f" obj: {terms(N)} +2 z0 -3 z1", "Subject To"]
    lines += [f" up{j}: x{j} + z0 <= 9\n down{j}: x{j} - z1 >= -7" for j in range(N)]
    for k, comparison in enumerate(rng.choice(["<=", ">=", "="], 3)):
        lines.append(f" if{k}: z{k % 2} = {rng.integers(2)} -> {terms(2)} {comparison} {rng.integers(-3, 4)}")
    lines += ["Bounds", f" 2 <= x0 <= {rng.choice(['6.5', '1e30'])}"]
    lines += [f" {rng.choice([0, -4, '-inf'])} <= x{j} <= {rng.choice([5, '+inf'])}" for j in range(1, N)]
    lines += ["Binaries", " z0 z1", "Generals", f" x{rng.integers(N)}", "Semi-Continuous", " x0"]
    lines += ["SOS", f" pair: S2:: {members()}", *[f" one: S1:: {members()}"] * (seed % 2), "End", ""]
    return "\n".join(lines)


def in_scip(path):
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    return model


@pytest.mark.parametrize("seed", [*range(24), 152])  # the last has a free variable that must be exactly 0
def test_drawn_files_have_scips_optimum(seed, tmp_path):
    (path := tmp_path / "drawn.lp").write_text(drawn(seed))
    model = in_scip(path)
    model.optimize()
    result = jaxmp.solve(jaxmp.read(path))
    assert result.status.name.lower() == model.getStatus()
    assert not result.success or result.fun == pytest.approx(model.getObjVal(), abs=1e-5)


@pytest.mark.parametrize("ending", ["lp", "mps"])
@pytest.mark.parametrize("seed", range(4))
def test_sets_and_indicators_as_scip_writes_them(seed, ending, tmp_path):
    (path := tmp_path / "drawn.lp").write_text(drawn(seed).replace("Semi-Continuous\n x0\n", ""))
    (model := in_scip(path)).writeProblem(copy := str(tmp_path / f"copy.{ending}"), verbose=False)
    model.optimize()
    result = jaxmp.solve(jaxmp.read(copy))
    assert result.status.name.lower() == model.getStatus()
    assert not result.success or result.fun == pytest.approx(model.getObjVal(), abs=1e-5)


@pytest.mark.parametrize(("name", "optimum"), [("indicator", 15), ("semi-continuous", 15), ("sos", 21)])
def test_files_with_quadratic_objectives_have_their_optima(name, optimum):
    problem = jaxmp.read(FIXTURES / "models" / f"{name}.lp")
    is_added = ["#" in each for each in problem.variables]
    assert any(is_added) and is_added == sorted(is_added)
    assert jaxmp.solve(problem).fun == pytest.approx(optimum)


@pytest.mark.parametrize(
    ("bounds", "least"),
    [
        (" LO b x 2.5\n SC b x 8", 2.5),
        (" LO b x 2.5\n SI b x 8", 3),
        (" LO b x 2.5\n SC b x 1e30", 2.5),
        (" SC b x 8", 1),
        (" LO b x 9\n SC b x 8", 4),
        (" MI b x\n SC b x -2", 4),
    ],
)
def test_a_semi_continuous_variable_competes_with_a_dearer_one(bounds, least, tmp_path):
    text = (
        "NAME m\nROWS\n N obj\n G c\nCOLUMNS\n x obj 1 c 1\n y obj 4 c 1\nRHS\n r c 1\nBOUNDS\n{}\nENDATA\n"
    )
    (path := tmp_path / "m.mps").write_text(text.format(bounds))
    assert jaxmp.solve(jaxmp.read(path)).fun == pytest.approx(least)


def test_an_indicator_cuts_off_no_point_however_far(tmp_path):
    text = "Maximize\n x - z\nSubject To\n z = 0 -> x <= 1\n x - y <= 0\n y + z <= 3e12\nBinaries\n z\nEnd"
    (path := tmp_path / "m.lp").write_text(text)
    assert jaxmp.solve(jaxmp.read(path)).fun == pytest.approx(3e12)


def test_a_row_after_a_set_is_no_member_of_it(tmp_path):
    text = "Maximize\n x + 2 y\nSubject To\n s: S1:: x:1\n y:2\n c: 3 x + y <= 6\n d: 2 y <= 1\nEnd"
    (path := tmp_path / "m.lp").write_text(text)
    assert jaxmp.solve(jaxmp.read(path)).fun == pytest.approx(2)
