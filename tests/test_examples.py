"""The worked examples and the code in the README and the docs, checked by other means than the solver."""

import functools
import itertools
import re
import runpy
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import scipy.sparse as sp

import jaxmp
from experiments.benchmarks import publish, timing
from experiments.judges import campaign, enumeration, scip
from experiments.judges.judge import value_at, violation
from jaxmp.interfaces.cli import main
from tests.paths import ROOT

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, language):
    """The page's fenced blocks in that language; "" is for those that name none."""
    fenced = re.findall(r"^```(\w*)\n(.*?)^```", PAGES[page].read_text(), re.DOTALL | re.MULTILINE)
    return [text for name, text in fenced if name == language]


def run_page(page):
    """Run the page's Python blocks as one script, and return its names."""
    names = {"__name__": "__main__"}
    exec(compile("\n".join(blocks(page, "python")), page, "exec"), names)
    return names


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


def test_the_refinerys_flows_keep_their_limits_and_earn_what_scip_finds(run):
    names = run("pooling")
    amounts = names["shares"] @ names["outflows"].T
    assert (amounts.sum(axis=1) <= names["supply"] + 1e-6).all()
    assert (amounts.T @ names["content"] <= names["limit"] * amounts.sum(axis=0)[:, None] + 1e-6).all()
    by_scip = 2071.899  # its best point after 30 s, with a gap of 1.8% left
    assert names["result"].success and names["result"].fun == pytest.approx(by_scip, rel=1e-4)


def test_the_sweep_finds_the_best_mix_in_all_its_instances(run, monkeypatch):
    monkeypatch.setenv("JAXMP_COMPILE", "background")
    names = run("parameter_sweep")
    results = names["results"]
    exponents = names["problems"].objective.gamma
    caps = names["caps"].reshape(-1, 1)
    # The logarithm of the objective is concave, so an optimum is a vertex: the modes fill up in turn.
    least = np.inf
    for order in itertools.permutations(range(4)):
        x = np.clip(1 - caps * order, 0, caps)
        least = np.minimum(
            least, (exponents * np.log(x @ np.array([names["COST"], names["DAYS"]]).T)).sum(axis=1)
        )
    assert len(results) == 100_000 and results.success.all()
    np.testing.assert_allclose(results.log_fun, least, atol=1e-6, rtol=0)


def test_the_learned_costs_explain_the_plans():
    names = runpy.run_path(str(ROOT / "examples" / "learn_costs.py"))
    plans, prices = np.array(list(itertools.product(range(5), repeat=3))), np.array(names["learned"])
    assert names["step"] > 0
    for seen, demand in zip(np.array(names["seen"]), names["DEMANDS"].tolist(), strict=True):
        enough = plans[plans @ np.array(names["LOTS"]) >= demand]
        assert seen**0.8 @ prices == pytest.approx((enough**0.8 @ prices).min(), abs=1e-4)


def test_the_power_labels_beat_a_grid_and_teach_the_network(monkeypatch, spatial_stage):
    monkeypatch.setenv("JAXMP_COMPILE", "wait")
    monkeypatch.setattr("sys.argv", ["", "1000"])
    names = runpy.run_path(str(ROOT / "examples" / "learn_power_control.py"))
    grid = np.array(list(itertools.product(np.linspace(0, 1, 16) ** 2, repeat=4)))
    for gains, label in zip(names["channels"][:20], names["labels"].fun, strict=False):
        heard = grid @ gains.T + 0.1
        best = (
            np.log2(heard / (heard - grid * gains.diagonal())).sum(axis=1) / (4 * grid.sum(axis=1) + 1)
        ).max()
        assert best * (1 - 1e-6) <= label <= best * 1.01
    assert names["labels"].success.all() and 0.7 < names["share"] <= 1


def test_the_demo_finds_the_best_vertex():
    problem = jaxmp.read(ROOT / "examples" / "cost-times-time.json")
    vertices = [x for x in enumeration.candidates(problem) if violation(problem, x) < 1e-9]
    assert jaxmp.solve(problem).log_fun == pytest.approx(
        min(value_at(problem, x) for x in vertices), abs=1e-6
    )


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_code_prints_what_its_comments_say(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    Path("model.lp").write_text(next(text for text in blocks("files.md", "") if "Subject To" in text))
    code = "\n".join(blocks(page, "python"))
    if "dask.distributed" in code:  # a cluster of threads, which only this machine can reach
        distributed = pytest.importorskip("dask.distributed")
        local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False}
        client = functools.partial(distributed.Client, local_directory=str(tmp_path), **local)
        monkeypatch.setattr(distributed, "Client", client)
    run_page(page)
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", code)


def test_the_report_in_the_docs_is_what_the_command_prints(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    command, *shown = blocks("cli.md", "console")[0].splitlines()
    assert main(command.split()[2:]) == 0
    for printed, line in zip(capsys.readouterr().out.splitlines(), shown, strict=True):
        label = line.split()[0]
        assert printed.split()[0] == label if label in ("bound", "gap", "work") else printed == line


def test_the_command_in_the_docs_draws_a_search(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    assert main(blocks("plots.md", "")[0].split()[1:]) == 0
    assert Path("search.png").read_bytes().startswith(b"\x89PNG")


def test_the_json_in_the_docs_means_what_they_say(tmp_path):
    (tmp_path / "model.json").write_text(blocks("files.md", "json")[0])
    result = jaxmp.solve(jaxmp.read(tmp_path / "model.json"))
    assert result.fun == pytest.approx(min(3 * 7**0.5, 5 * 3**0.5))  # at (2, 0) and at (0, 2)


@pytest.fixture(scope="module")
def recipes():
    return run_page("recipes.md")


def test_the_ratio_recipe_finds_the_best_vertex(recipes):
    vertices = [(0, 0), (6, 0), (6, 4), (0, 10)]
    best = max((5 * x + 3 * y) / (2 * x + y + 4) for x, y in vertices)
    assert recipes["best_ratio"].fun == pytest.approx(best)


def test_the_recipes_with_formulas_beat_a_grid_by_little(recipes):
    grid = np.array(list(itertools.product(np.linspace(0, 1, 61), repeat=3)))
    rates = np.log2(1 + recipes["own"] * grid / (grid @ recipes["cross"].T + 0.1)).sum(axis=1)
    x = 3 * grid[grid.sum(axis=1) <= 4 / 3]
    ratios = (x @ recipes["returns"].T / (x @ recipes["outlays"].T + 1)).sum(axis=1)
    for name, values in (
        ("fastest", rates),
        ("thriftiest", rates / (4 * grid.sum(axis=1) + 1)),
        ("ratios", ratios),
    ):
        assert values.max() * (1 - 1e-6) <= recipes[name].fun <= values.max() * 1.002


def test_the_nash_recipe_is_where_the_welfare_is_stationary(recipes):
    # The first person has all of the first good and s of the second: 4/(3 + s) = 1/(1 − s) gives s = 1/5.
    np.testing.assert_allclose(recipes["fair"].x, [1, 0.2, 0, 0.8], atol=1e-6)
    assert recipes["fair"].fun == pytest.approx(3.2**4 * 1.6)


def test_the_freight_recipe_beats_every_split_in_whole_tonnes(recipes):
    splits = np.array([(a, b, 100 - a - b) for a in range(81) for b in range(61) if 30 <= a + b <= 100])
    assert recipes["split"].fun == pytest.approx(min((splits @ [1, 2, 4]) * (splits @ [30, 12, 5])))


def test_the_box_recipe_meets_the_inequality_of_the_means(recipes):
    # wd + 2wh + 2dh ≥ 3·∛(4·(wdh)²), with equality when the three terms are equal.
    assert recipes["box"].success
    assert recipes["box"].fun == pytest.approx(3 * (4 * 4**2) ** (1 / 3))


def test_the_sweep_recipe_takes_the_better_end_of_each_edge(recipes):
    demands = recipes["demands"]
    np.testing.assert_allclose(recipes["curve"].fun, np.minimum(2 * (demands + 1), demands + 2))


@pytest.mark.parametrize(("x0", "kept"), [([4, 4], [4, 4]), ([-3, 4], [0, 4]), ([0, 0], [np.nan, np.nan])])
def test_x0_is_moved_onto_the_bounds_even_without_time_to_move_it_further(x0, kept):
    problem = jaxmp.Problem(jaxmp.Product([[1, 2], [3, 1]], 1), A_ub=[[-1, -1]], b_ub=[-2], bounds=(0, 5))
    np.testing.assert_array_equal(jaxmp.solve(problem, x0=x0, time_limit=0).x, kept)
    assert jaxmp.solve(problem, x0=x0).fun == pytest.approx(15)


@pytest.mark.parametrize("page", ["algorithm.md", "code.md", "walkthrough.md"])
def test_the_files_that_the_guides_to_the_code_name_exist(page):
    paths = [path for folder in ("jaxmp", "tests", "experiments") for path in (ROOT / folder).rglob("*.py")]
    for name in re.findall(r"`([\w/]+(?:\.py|/))`", PAGES[page].read_text()):
        assert any(f"/{name}" in path.as_posix() for path in paths), name


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_links_in_the_docs_lead_somewhere():
    for page in PAGES.values():
        for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {path}#{anchor}"


def test_the_tables_of_figures_are_those_of_the_stored_results():
    page = PAGES["performance.md"].read_text()
    assert page == publish.published(page), "run python -m experiments.publish"


def test_the_readmes_bold_figures_are_in_the_tables_that_it_links_to():
    page = PAGES["performance.md"]
    sections = dict(zip(anchors(page), re.split(r"(?m)^#+ ", page.read_text())[1:], strict=True))
    rows = re.findall(r"performance\.md#([\w-]+)\)(.*\*\*.*)", PAGES["README.md"].read_text())
    assert rows
    for anchor, text in rows:
        for figure in re.findall(r"\*\*(.*?)\*\*", text):
            assert f"| {figure} |" in sections[anchor], f"{figure} is not under {anchor}"


@pytest.fixture
def results(tmp_path, monkeypatch):
    monkeypatch.setattr(publish, "RESULTS", tmp_path)
    for module in (timing, campaign):
        monkeypatch.setattr(module, "hardware", lambda *_: "an abacus")
    return tmp_path


def test_a_printed_table_reaches_the_page_without_its_empty_columns(results, capsys):
    timing.print_table("trial", ["Row"], [["unwanted"]], record=False)
    timing.print_table(
        "times", ["Row", "Gaps left", "Seconds"], iter([["a × b", "", 0.12345], ["c", "", 1234.6]])
    )
    assert "| c |  | 1,235 |" in capsys.readouterr().out
    assert [path.name for path in results.iterdir()] == ["times.json"]
    page = publish.published(
        "<!-- table hardware -->\n<!-- end -->\nKept\n<!-- table times -->\nOld\n<!-- end -->"
    )
    assert "| Row | Seconds |\n|---|---|\n| a × b | 0.123 |\n| c | 1,235 |\n" in page
    assert "| an abacus | All |" in page and "Kept" in page and "Old" not in page


def test_the_campaign_stores_its_table_only_on_request(results):
    arguments = ["--kinds", "thin", "--count", "1", "--workers", "1"]
    campaign.main(arguments)
    assert not any(results.iterdir())
    campaign.main([*arguments, "--record"])
    table = publish.load("campaign")
    assert [row[:2] for row in table.rows] == [["thin", "1"]] and "--kinds thin" in table.note
