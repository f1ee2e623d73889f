"""Published and derived optima."""

import json

import numpy as np
import pytest

import jaxmp
from experiments.judges.judge import violation
from tests.paths import ROOT, SHARED

PAPERS = ROOT / "examples" / "papers"
DATA = SHARED / "data"
ABSENT = pytest.mark.skip(reason="the shared problems are not beside this checkout")


def slow_if(large):
    """Each large problem has a shape of its own, and so compiles a kernel."""
    return [pytest.mark.slow] * large


def listed(folder):
    if not folder.is_dir():
        return [pytest.param(None, None, marks=ABSENT, id=folder.name)]
    answers = json.loads((folder / "expected.json").read_text())
    return [
        pytest.param(folder / name, answer, id=name, marks=slow_if((folder / name).stat().st_size > 3000))
        for name, answer in answers.items()
    ]


def family_rows():
    if not DATA.is_dir():
        return [pytest.param(None, marks=ABSENT)]
    rows = json.loads((DATA / "families.json").read_text())
    name = "{family}-{p}-{m}-{n}-{seed}".format
    return [pytest.param(row, id=name(**row), marks=slow_if(row["p"] > 2 and row["m"] > 20)) for row in rows]


@pytest.mark.parametrize(
    ("path", "answer"), listed(PAPERS) + listed(DATA / "reports") + listed(DATA / "minlplib")
)
def test_file(path, answer):
    problem = jaxmp.read(path)
    if path.stem == "ratio-zero-over-zero":
        with pytest.raises(ValueError, match="0/0"):
            jaxmp.solve(problem)
        return
    result = jaxmp.solve(problem)
    assert result.status.name.lower() == answer["status"]
    assert violation(problem, result.x) <= 1e-7
    for field in {"fun", "log_fun"} & set(answer):
        assert getattr(result, field) == pytest.approx(answer[field], rel=2e-6, abs=2e-6)


@pytest.mark.parametrize("row", family_rows())
def test_family(row):
    problem = jaxmp.random_problem(*(row[key] for key in ("family", "p", "m", "n", "seed")))
    result = jaxmp.solve(problem)
    assert result.status.name.lower() == row["status"]
    assert violation(problem, result.x) <= 1e-7
    if result.success:
        assert result.log_fun == pytest.approx(row["log_fun"], abs=1e-5)
    else:
        f = problem.objective
        assert (result.ray >= 0).all() and (problem.A_ub @ result.ray <= 1e-10).all()
        assert np.sum(f.gamma[f.C @ result.ray > 0]) < 0
