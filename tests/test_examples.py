"""The worked examples and the README's code, checked by other means than the solver."""

import re
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmp
from experiments import enumeration, scip
from experiments.judge import value_at, violation

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)

    def run(name):
        names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return names

    return run


def test_nash_welfare_is_a_market_equilibrium_of_equal_budgets(run):
    names = run("nash_welfare")
    values, shares = names["VALUES"], names["shares"]
    worth = values @ shares.T
    assert (worth.diagonal()[:, None] >= worth - 1e-6).all()
    prices = (values / worth.diagonal()[:, None]).max(axis=0)
    np.testing.assert_allclose(shares @ prices, 1, rtol=1e-6)


def test_routing_beats_every_weighted_shortest_path(run):
    names = run("routing")
    tails, heads, cost, time = (names[name] for name in ("tails", "heads", "cost", "time"))
    costs, times = (sp.csr_array((lengths, (tails, heads))) for lengths in (cost, time))
    # By the inequality of the means, the least of (cost/w + w·time)²/4 over w is the least product.
    lengths = [sp.csgraph.dijkstra(costs / w + times * w, indices=0)[-1] for w in np.geomspace(0.3, 3, 400)]
    best = names["routes"]["least cost × time"]
    assert best.fun <= min(lengths) ** 2 / 4 <= best.fun * (1 + 1e-4)
    assert set(best.x.round(9)) == {0, 1}


def test_the_qp_agrees_with_scip(run):
    names = run("low_rank_qp")
    assert names["result"].fun == pytest.approx(scip.solve(names["problem"]).value, rel=1e-6)
    assert names["result"].fun == pytest.approx(names["profile"].fun.min(), rel=1e-6)


def test_the_demo_finds_the_best_vertex():
    problem = jaxmp.read(ROOT / "examples" / "cost-times-time.json")
    vertices = [x for x in enumeration.candidates(problem) if violation(problem, x) < 1e-9]
    assert jaxmp.solve(problem).log_fun == pytest.approx(
        min(value_at(problem, x) for x in vertices), abs=1e-6
    )


@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_the_code_prints_what_its_comments_say(page, capsys):
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", code)


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
