"""`plot`: what the picture holds, and what it refuses."""

import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.path import Path

import jaxmp
from experiments.papers.table_rows import EXAMPLES
from jaxmp import Problem, Product, Status
from jaxmp.interfaces.cli import main
from jaxmp.interfaces.plotting import trace

# The factors 100x and y + 1 map the region onto a pentagon. The product is least at (100, 4).
PENTAGON = Problem(Product([[100, 0], [0, 1]], [0, 1]), A_ub=[[-1, -1]], b_ub=[-4], bounds=(1, 5))
CORNERS = {(100, 4), (300, 2), (500, 2), (500, 6), (100, 6)}
STEPWISE = {"method": "piecewise", "batch_size": 1}


def drawn(problem, **options):
    figure = Figure()
    return jaxmp.plot(problem, figure, **options), *figure.axes


def rectangles(axes):
    """The lower and upper corners (count, 2, 2) by their legend entry."""
    return {
        collection.get_label().split(" (")[0]: np.array(
            [path.vertices[[0, 2]] for path in collection.get_paths()]
        )
        for collection in axes.collections
        if isinstance(collection, PolyCollection)
    }


def line(axes, label):
    return next(each.get_xydata() for each in axes.lines if each.get_label() == label)


def test_the_progress_ends_at_the_result_of_a_plain_solve():
    result, values, _, _ = drawn(PENTAGON, **STEPWISE)
    plain = jaxmp.solve(PENTAGON, **STEPWISE)
    assert (result.fun, result.stats.lp_solves) == (plain.fun, plain.stats.lp_solves)
    best, bound = line(values, "incumbent"), line(values, "proven bound")
    assert len(best) == result.stats.rounds + 1
    assert (best[-1, 1], bound[-1, 1]) == (result.log_fun, result.log_bound)
    assert (np.diff(best[:, 1]) <= 0).all() and (np.diff(bound, axis=0) >= 0).all()


def test_the_plane_is_in_the_users_units():
    *_, plane = drawn(PENTAGON, **STEPWISE)
    assert {tuple(corner) for corner in plane.patches[0].get_xy().round(6)} == CORNERS
    np.testing.assert_allclose(line(plane, "incumbent"), [[100, 4]])
    level = np.vstack([path.vertices for path in plane.collections[-1].get_paths()])
    np.testing.assert_allclose(level.prod(axis=1), 400, rtol=1e-3)
    assert (plane.get_xlabel(), plane.get_ylabel()) == ("factor 0", "factor 1")


def test_coordinates_choose_the_axes():
    *_, plane = drawn(PENTAGON, coordinates=(1, 0), **STEPWISE)
    assert plane.get_xlabel() == "factor 1"
    np.testing.assert_allclose(line(plane, "incumbent"), [[4, 100]])


def test_without_reduction_the_rectangles_tile_the_root_and_open_ones_are_marked():
    problem = jaxmp.read(EXAMPLES / "jiao2020-01.json")
    result, *_, plane = drawn(problem, method="outer-space", batch_size=1, node_limit=41)
    found = rectangles(plane)
    assert result.status is Status.NODE_LIMIT and set(found) == {"closed by HiGHS", "still open"}
    boxes = np.concatenate(list(found.values()))
    assert len(boxes) == 21
    root = boxes[:, 1].max(axis=0) - boxes[:, 0].min(axis=0)
    assert np.diff(boxes, axis=1).prod(axis=2).sum() == pytest.approx(root.prod())


def test_branch_reduce_is_drawn_in_x_with_its_names_and_its_kernel_closes_boxes():
    example = jaxmp.read(EXAMPLES / "jiao2022-a2.json")
    rows = {"A_ub": example.A_ub, "b_ub": example.b_ub, "bounds": example.bounds}
    problem = Problem(example.objective, **rows, variables=["$cost", "time"])
    result, *_, plane = drawn(problem, method="branch-reduce", batch_size=1)
    assert (plane.get_xlabel(), plane.get_ylabel()) == ("$cost", "time")
    np.testing.assert_allclose(line(plane, "incumbent"), [result.x], atol=1e-12)
    assert "closed by the kernels" in rectangles(plane) and "still open" not in rectangles(plane)


@pytest.mark.parametrize(
    "problem",
    [
        jaxmp.read(EXAMPLES / "jiao2020-10.json"),
        Problem(Product([[1, 2], [2, 1]], 1), A_ub=[[-1, -1]], b_ub=[-2]),
        Problem(Product([[1, 2], [2, 1], [1, 1]], [1, 1, 3], [1, 1, -1]), A_ub=[[-1, -1]], b_ub=[-2]),
    ],
    ids=["squares", "open region", "projective"],
)
def test_the_incumbent_lies_in_the_polygon_and_in_view(problem):
    result, *_, plane = drawn(problem)
    (best,), view = line(plane, "incumbent"), np.array([plane.get_xlim(), plane.get_ylim()]).T
    assert result.success and (view[0] < best).all() and (best < view[1]).all()
    size = view[1] - view[0]
    assert Path(plane.patches[0].get_xy() / size).contains_point(best / size, radius=4e-3)


@pytest.mark.parametrize(
    ("problem", "options", "status"),
    [
        (Problem(Product([[1]], 1), bounds=(0, 1)), {}, Status.OPTIMAL),
        (Problem(Product(np.eye(2), 1), A_ub=[[1, 1]], b_ub=[-1]), {}, Status.INFEASIBLE),
        (Problem(Product(np.eye(2), 1, -1)), {}, Status.UNBOUNDED),
        (PENTAGON, {"time_limit": 0}, Status.TIME_LIMIT),
    ],
)
def test_without_a_plane_only_the_progress_is_drawn(problem, options, status):
    result, *axes = drawn(problem, **options)
    assert (result.status, len(axes)) == (status, 2)


def test_a_long_search_is_drawn_as_it_stood_at_the_cap(monkeypatch):
    monkeypatch.setattr(trace, "MOST_RECTANGLES", 10)
    result, *_, plane = drawn(jaxmp.read(EXAMPLES / "jiao2020-01.json"), method="outer-space", batch_size=1)
    assert result.success and "still open" in rectangles(plane)
    assert sum(map(len, rectangles(plane).values())) == 6


def test_the_command_writes_an_image(tmp_path, capsys):
    assert main(["solve", str(EXAMPLES / "jiao2022-a2.json"), "--plot", str(tmp_path / "a b.PNG")]) == 0
    assert "optimal" in capsys.readouterr().out
    assert matplotlib.image.imread(tmp_path / "a b.PNG").std() > 0.05


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("search.txt", {}, "must end in a format"),
        ("missing/search.png", {}, "there is no folder"),
        (None, {}, "target must be a path or a matplotlib Figure"),
        ("search.png", {"coordinates": (1, 1)}, "two different integers"),
        ("search.png", {"coordinates": 1}, "two different integers"),
        ("search.png", {"coordinates": (0, 2)}, "must be under 2"),
        ("search.png", {"tol": -1}, "tol must be"),
    ],
)
def test_bad_arguments_are_named_and_write_nothing(target, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        jaxmp.plot(PENTAGON, target and tmp_path / target, **options)
    assert not list(tmp_path.iterdir())


def test_jaxmp_imports_without_matplotlib_and_plot_says_what_to_install():
    script = "import sys; sys.modules['matplotlib'] = None; import jaxmp; jaxmp.plot(None, 'a.png')"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stderr.endswith("ImportError: plots need matplotlib: pip install 'jaxmp[plot]'\n")
