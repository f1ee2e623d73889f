"""The compiled first stage in batches and lone solves. The tests share a few shapes, since each compiles."""

import functools
import itertools
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from experiments.instances.ordinary import signed_sum
from experiments.judges.campaign import Trial, check
from experiments.judges.judge import judge
from jaxmp import Function, Problem, Product, Quadratic, Status, random_problem, solve, solve_batch
from jaxmp.first_stage import calls, program, records, shapes
from jaxmp.first_stage.calls import Stage
from jaxmp.pipeline.options import Options
from jaxmp.runtime import batch, chunks, dispatch, local

pytestmark = pytest.mark.usefixtures("compiled")

OPPOSED = [random_problem("opposed", 4, 10, 20, seed) for seed in range(40)]
SMALL = {"inequalities": 12, "equalities": 4, "n": 11, "has_convex": True}


def stacked(problems):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def is_closed_by_the_stage(results):
    return (results.stats.lp_solves == 0) & (results.stats.rounds == 1) & (results.status != Status.INVALID)


@pytest.fixture(scope="module")
def opposed():
    return solve_batch(OPPOSED)


@pytest.fixture
def few_shapes(monkeypatch):
    """Every small problem gets the stage, in one shape for each kind and sense. The sweeps stay in NumPy."""

    def shape_of(problem, options):
        shape = shapes.shape_of(problem, options)
        return shape._replace(**SMALL) if shape and shape.n == SMALL["n"] and shape.p <= 4 else None

    monkeypatch.setattr(local, "shape_of", shape_of)
    monkeypatch.setattr(local, "has_convex_terms", lambda _: True)
    monkeypatch.setattr(dispatch.Dispatcher, "_compiled", lambda *_: None)


def test_a_function_that_is_a_product_gets_the_same_program(opposed):
    def as_formula(f):
        def logarithm(x, C, d, gamma):
            return -gamma @ jnp.log(C @ x + d)

        return Function(logarithm, 20, (f.C, f.d, f.gamma))

    results = solve_batch(
        [each.replace(objective=as_formula(each.objective), maximize=True) for each in OPPOSED]
    )
    assert is_closed_by_the_stage(results).all() and np.isnan(results.log_fun).all()
    assert results.fun == pytest.approx(-opposed.log_fun) and results.bound == pytest.approx(
        -opposed.log_bound
    )
    np.testing.assert_allclose(results.ineqlin.marginals, -opposed.ineqlin.log_marginals, atol=1e-9)


def test_its_answers_agree_with_scip_and_with_an_lp_at_every_node(opposed):
    assert opposed.success.all() and is_closed_by_the_stage(opposed).all()
    assert (opposed.stats.nodes > opposed.stats.splits).all() and (opposed.stats.seconds > 0).all()
    assert {judge(OPPOSED[i], result=opposed[i]).finding for i in range(8)} == {"agrees"}
    by_lps = solve_batch(OPPOSED[8:16], method="chord")
    assert opposed.log_fun[8:16] == pytest.approx(by_lps.log_fun, abs=1e-6)
    assert (opposed.log_bound[8:16] <= by_lps.log_fun).all()


def test_a_stack_a_generator_and_an_executor_give_the_same_bits(opposed, monkeypatch):
    monkeypatch.setattr(chunks.Stacked, "entry", lambda *_: pytest.fail("an instance became an object"))
    with ThreadPoolExecutor(1) as pool:
        shipped = solve_batch(stacked(OPPOSED), executor=pool, chunk_size=40)
    for results in solve_batch(stacked(OPPOSED)), solve_batch(iter(OPPOSED)), shipped:
        np.testing.assert_equal(
            (results.x, results.bound, results.stats.nodes), (opposed.x, opposed.bound, opposed.stats.nodes)
        )
    assert [(index, each.fun) for index, each in batch.stream(OPPOSED)] == list(enumerate(opposed.fun))


def test_the_number_of_cores_changes_no_answer(opposed, monkeypatch):
    monkeypatch.setattr(local, "cores", lambda: 7)
    np.testing.assert_equal(solve_batch(OPPOSED).x, opposed.x)


def test_a_list_is_grouped_by_padded_shape(opposed, monkeypatch):
    problems = [random_problem("unit-box", 2 + i % 3, 5 + i % 7, 12 + i % 11, i) for i in range(40)]
    problems[3] = problems[3].replace(A_ub=sp.csr_array(problems[3].A_ub))
    used, call = set(), Stage.call
    monkeypatch.setattr(Stage, "call", lambda stage, *rest: used.add(stage) or call(stage, *rest))
    results = solve_batch([*problems, "not a problem"])
    assert len(used) == 1 and is_closed_by_the_stage(results).tolist() == [True] * 40 + [False]
    assert {judge(problems[i], result=results[i]).finding for i in range(8)} <= {"agrees", "checked"}


def test_variables_that_only_the_incumbent_bounds():
    problems = [random_problem("two-factor", 2, 10, 20, seed) for seed in range(40)]
    results = solve_batch(problems)
    assert is_closed_by_the_stage(results).all()
    assert {judge(problems[i], result=results[i]).finding for i in range(4)} == {"agrees"}


def test_a_convex_quadratic_on_an_open_region(few_shapes):
    rng = np.random.default_rng(0)
    M, centres = rng.normal(size=(6, 6)), rng.normal(size=(5, 6))
    Q = M.T @ M + np.eye(6)
    results = solve_batch(Problem(Quadratic(Q, -centres @ Q), bounds=(None, None)))
    assert is_closed_by_the_stage(results).all()
    np.testing.assert_allclose(results.x, centres, atol=1e-9)


def test_an_optimum_beyond_the_fence_is_not_missed(few_shapes):
    # Both are best at x = 1e6, far outside the box that the data suggest and in which the stage's LPs work.
    far = {"A_ub": [[1, -1], [-1, 1 + 1e-6]], "b_ub": [0, 1]}
    ratio, parabola = Product([[1, 0]], 1, -1), Quadratic(np.diag([2e-12, 0]), [-4e-6, 0])
    results = solve_batch([Problem(ratio, **far), Problem(parabola, **far)])
    assert results.fun == pytest.approx([1 / (1e6 + 1), -3], rel=1e-6)


def test_signed_sums_of_products(few_shapes):
    problems = [signed_sum(2, 5, 8, seed) for seed in range(8)]
    results = solve_batch(problems)
    assert is_closed_by_the_stage(results).all()
    assert {judge(problem, result=results[i]).finding for i, problem in enumerate(problems)} == {"agrees"}


@pytest.mark.parametrize("kind", ["families", "degenerate", "steep", "offsets", "thin"])
def test_the_campaigns_families(few_shapes, kind):
    trials = [Trial(kind, seed, kind == "degenerate" and seed % 3 == 0) for seed in range(700, 760)]
    pairs = [(trial, problem) for trial in trials if local.shape_of(problem := trial.problem(), Options())]
    pairs = [pair for pair in pairs if isinstance(pair[1].objective, Product) or not pair[1].maximize]
    results = solve_batch([problem for _, problem in pairs], node_limit=300)
    assert is_closed_by_the_stage(results).any()
    verdicts = [check(*trial[:3], result) for (trial, _), result in zip(pairs, results, strict=True)]
    assert [verdict for verdict in verdicts if verdict.finding == "wrong"] == []


def test_each_instance_has_its_own_fate(few_shapes):
    def corner(d, b, top=9.0, gamma=1.0):
        return Problem(Product(np.eye(2), [d, 1], [gamma, 1]), A_ub=[[-1, -1]], b_ub=[b], bounds=(0, top))

    fates = {
        "optimal": (corner(1, -2), 3),
        "a zero factor": (corner(0, -2), 0),
        "infeasible": (corner(1, -50), np.nan),
        "nan": (corner(1, np.nan), np.nan),
        "a negative factor": (corner(-1, -2), np.nan),
        "crossed bounds": (corner(1, -2, top=-1), np.nan),
        "a subnormal number": (corner(1e-310, -2, gamma=0.01), 3 * 1e-310**0.01),
    }
    results = solve_batch([problem for problem, _ in fates.values()])
    np.testing.assert_allclose(results.fun, [value for _, value in fates.values()], rtol=1e-6)
    assert results.status.tolist() == [0, 0, 2, 7, 7, 2, 0]
    assert is_closed_by_the_stage(results).tolist() == [True] * 3 + [False] * 2 + [
        True,
        False,
    ]  # crossed bounds need no LP
    assert results[2].bound == np.inf and "goes negative" in results[4].message


@pytest.mark.parametrize("loose", [1e3, 1e8, 1e12])
def test_loose_rows_do_not_loosen_the_gap(few_shapes, loose):
    small = Quadratic(-2e-8 * np.diag([1, 2]), [2e-9, 1.9e-8])  # −8e-9 at (1, 0), and −1e-9 at (0, 1)
    (result,) = solve_batch([Problem(small, A_ub=[[1, 1], [1, 2], [2, 1]], b_ub=[1, loose, loose])])
    assert result.success and (result.fun, result.bound) == pytest.approx((-8e-9, -8e-9), rel=2e-6, abs=0)


@pytest.mark.parametrize("top", [1e6, 1e12, 1e15, 1e30])
def test_a_large_bound_hides_no_negative_factor(few_shapes, top):
    by_bound = Problem(Product(np.eye(2)), bounds=[(-5, top), (0, 2)])
    by_row = Problem(Product([[1]], 0, -1), A_ub=[[-1]], b_ub=[0.05], bounds=(-top, top))
    assert solve_batch([by_bound, by_row]).status.tolist() == [Status.INVALID] * 2


def test_a_subnormal_coefficient_is_no_zero(few_shapes):
    (result,) = solve_batch([Problem(Product([[1e-320]], 0, 0.001), bounds=(1, 2))])
    assert not result.success or result.fun == pytest.approx(1e-320**0.001)


def test_the_hint_about_default_bounds_survives_padding(few_shapes):
    results = solve_batch(Problem(Product(np.eye(2), 1), A_ub=[[1, 1]], b_ub=[[-1]]))
    assert is_closed_by_the_stage(results).all() and "default bounds" in results[0].message


def test_a_convex_quadratic_that_is_zero_at_its_optimum(few_shapes):
    results = solve_batch(
        [Problem(Quadratic(np.eye(2), 1), bounds=(0, 1)), Problem(Quadratic(np.eye(2), -1, 1))]
    )
    assert is_closed_by_the_stage(results).all() and results.fun == pytest.approx([0, 0], abs=1e-12)


def test_starts(few_shapes):
    tied = Problem(Product(np.eye(2), 1), A_ub=[[-1, -1]], b_ub=[-2], bounds=(0, 2))
    results = solve_batch([tied] * 6, x0=[[0, 2], [2, 0, np.nan], None, [np.nan] * 2, [1], [np.inf, 0]])
    np.testing.assert_equal(results.x[:2], [[0, 2], [2, 0]])
    assert results.status.tolist() == [Status.OPTIMAL] * 4 + [Status.INVALID] * 2


@pytest.mark.parametrize("steps", [1, 3, 40])
def test_what_it_leaves_open_goes_on_to_the_best_first_search(opposed, monkeypatch, steps):
    allowed_for = calls.allowed_for
    monkeypatch.setattr(
        calls, "allowed_for", lambda *given: allowed_for(*given)._replace(steps=np.int32(steps))
    )
    results = solve_batch(OPPOSED[:6])
    assert results.success.all() and results.stats.lp_solves.any()
    assert results.log_fun == pytest.approx(opposed.log_fun[:6], abs=1e-6)


def test_limits_count_both_stages_and_keep_its_incumbent(opposed, monkeypatch):
    results = solve_batch(OPPOSED[:8], node_limit=2)
    assert (results.stats.nodes <= 2).all() and (results.status == Status.NODE_LIMIT).any()
    assert (results.bound <= opposed.fun[:8]).all() and (opposed.bound[:8] <= results.fun).all()
    monkeypatch.setattr(calls, "time", SimpleNamespace(perf_counter=itertools.count().__next__))
    hardest = np.argmax(opposed.stats.nodes[:8])
    hurried = solve(OPPOSED[hardest], time_limit=2e-4)  # on that clock, the stage alone takes a second
    assert (
        hurried.status is Status.TIME_LIMIT
        and 0 < hurried.bound <= opposed.fun[hardest] < hurried.fun * 1.001 < np.inf
    )


def test_a_callback_still_sees_the_rounds():
    seen = []
    assert solve(OPPOSED[0], callback=seen.append).success and len(seen) > 1


def test_a_failure_of_the_stage_costs_no_answer(opposed, monkeypatch, caplog):
    monkeypatch.setattr(Stage, "_run", lambda *_: 1 / 0)
    assert solve_batch(OPPOSED[:2]).log_fun == pytest.approx(opposed.log_fun[:2], abs=1e-6)
    assert "compiled search failed with ZeroDivisionError" in caplog.text


@pytest.mark.parametrize("as_stack", [False, True])
def test_ctrl_c_keeps_the_calls_that_have_ended(opposed, monkeypatch, request, on_the_cpu, as_stack):
    call, entries, released = Stage.call, local._Call.entries, threading.Event()
    started, awaited = itertools.count(), itertools.count()

    def hold_the_second(*arguments):
        if next(started) == 1:
            released.wait()
        return call(*arguments)

    def press_at_the_second(pending):
        if next(awaited) == 1:
            signal.raise_signal(signal.SIGINT)
        return entries(pending)

    request.addfinalizer(released.set)
    monkeypatch.setattr(local, "cores", lambda: 1)
    monkeypatch.setattr(Stage, "call", hold_the_second)
    monkeypatch.setattr(local._Call, "entries", press_at_the_second)
    problems = OPPOSED * 10
    size = Stage(shapes.shape_of(OPPOSED[0], Options()), None, OPPOSED[0], Options()).capacity
    results = solve_batch(stacked(problems) if as_stack else problems)
    np.testing.assert_equal(results.fun[:40], opposed.fun)
    assert results.status.tolist() == [Status.OPTIMAL] * size + [Status.INTERRUPTED] * (400 - size)


def test_the_bar_counts_instances(capsys):
    solve_batch(OPPOSED, progress=True)
    assert "40/40" in capsys.readouterr().err


def test_an_accelerators_lanes_give_the_same_answers(opposed):
    shape = shapes.shape_of(OPPOSED[0], Options())
    assert program.lanes_for(shape, "cpu") == 1 < program.lanes_for(shape, "gpu")
    data = (
        shapes.padded(stacked(OPPOSED[:8]), shape),
        np.full((1, shape.n), np.nan),
        shapes.allowed_for(shape, Options()),
    )
    in_lanes = jax.jit(
        functools.partial(program.solve_stack, shape, 3),
        compiler_options={"xla_backend_optimization_level": 0},
    )
    with jax.enable_x64(True):
        staged = records.from_records(np.asarray(in_lanes(*data, np.int32(7))), OPPOSED[0], shape)
    np.testing.assert_allclose(staged.value[:7], opposed.log_fun[:7], atol=1e-9)
    assert not staged.reason[:7].any()
