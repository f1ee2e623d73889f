"""The papers' theorems, checked on samples, and the printed steps that could not be kept."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxmp
from jaxmp import Problem, Product, Status, SumOfProducts
from jaxmp.form.atoms.log import Log
from jaxmp.form.form import Form
from jaxmp.pipeline.options import Options
from jaxmp.runtime.alone import run_alone
from jaxmp.search.papers.direct import Cofactors, relax_directly
from jaxmp.search.papers.linearisation import Factors, linearise, screen_box
from jaxmp.search.papers.two_pieces import estimator, screen_two_pieces

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")  # in unused branches


def estimate(lower, upper, below, t):
    start, knot, first, second = estimator(lower, upper, np.full(len(lower), below))
    return start + first * (np.minimum(t, knot) - lower) + second * np.maximum(t - knot, 0)


def printed_lines(lower, upper, gamma):
    """The slopes and levels (2, p) of the two chords where γ > 0, and else of the parallel tangents."""
    ends = np.array([lower, (lower + upper) / 2, upper])
    slopes = np.diff(np.log(ends), axis=0) / np.diff(ends, axis=0)
    return slopes, np.where(gamma > 0, np.log(ends[:2]) - slopes * ends[:2], -1 - np.log(slopes))


def printed_lp(problem, lower, upper, sides):
    """Minimise γ·λ over (x, λ), where λⱼ is under its line i if sides[i, j] is 1, and above it if −1."""
    f = problem.objective
    slopes, levels = printed_lines(lower, upper, f.gamma)
    rows = [np.pad(np.vstack([problem.A_ub, f.C, -f.C]), ((0, 0), (0, len(f.d))))]
    limits = [problem.b_ub, upper - f.d, f.d - lower]
    for side, slope, level in zip(sides, slopes, levels, strict=True):
        rows.append(side[:, None] * np.hstack([-slope[:, None] * f.C, np.eye(len(f.d))]))
        limits.append(side * (slope * f.d + level))
    bounds = [*problem.bounds, *[(None, None)] * len(f.d)]
    cost = np.append(np.zeros(f.C.shape[1]), f.gamma)
    return linprog(cost, np.vstack(rows), np.concatenate(limits), bounds=bounds)


def exact_rp(problem, lower, upper):
    """RP's value and the objective at its point, by an LP for each choice of chords."""
    f = problem.objective
    choices = itertools.product(*([(-1, 0), (0, -1)] if gamma > 0 else [(1, 1)] for gamma in f.gamma))
    found = [lp for sides in choices if (lp := printed_lp(problem, lower, upper, np.array(sides).T)).success]
    if not found:
        return np.inf, np.inf
    best = min(found, key=lambda lp: lp.fun)
    return best.fun, f.gamma @ np.log(f.C @ best.x[: f.C.shape[1]] + f.d)


def factor_ranges(problem):
    f, region = problem.objective, {"A_ub": problem.A_ub, "b_ub": problem.b_ub, "bounds": problem.bounds}
    return [np.array([sign * linprog(sign * c, **region).fun for c in f.C]) + f.d for sign in (1, -1)]


def test_the_estimators_enclose_the_logarithm():
    rng = np.random.default_rng(0)
    lower = 10 ** rng.uniform(-6, 6, 500)
    upper = lower * (1 + 10 ** rng.uniform(-12, 6, 500))
    t = np.linspace(lower, upper, 101)
    assert (estimate(lower, upper, True, t) <= np.log(t) + 1e-13).all()
    assert (estimate(lower, upper, False, t) >= np.log(t) - 1e-13).all()


def test_the_estimators_are_the_printed_ones():
    lower, upper = np.array([0.1, 1, 5]), np.array([7, 2, 5.5])
    t = np.linspace(lower, upper, 101)
    for gamma in (1, -1):
        slopes, levels = printed_lines(lower, upper, gamma)
        printed = (slopes * t[:, None] + levels).min(axis=1)
        np.testing.assert_allclose(estimate(lower, upper, gamma > 0, t), printed, rtol=0, atol=1e-13)


@pytest.mark.parametrize("below", [True, False])
def test_the_estimators_converge_quadratically(below):
    widths = 0.5 ** np.arange(16)
    lower, upper = np.ones(16), 1 + widths
    t = np.linspace(lower, upper, 201)
    errors = np.abs(estimate(lower, upper, below, t) - np.log(t)).max(axis=0)
    assert (errors > 0).all() and (errors <= widths**2 / 32 + 1e-15).all()


def test_the_printed_lrp_is_unbounded_and_with_its_rows_flipped_is_no_bound():
    """The least x·y with x + y ≥ 4 on [1, 3]² is 3. The flipped rows would prove 4."""
    problem = Problem(Product([[1, 0], [0, 1]], 0), A_ub=[[-1, -1]], b_ub=[-4], bounds=(1, 3))
    lower, upper = np.array([1.0, 1.0]), np.array([3.0, 3.0])
    optimum = np.log(3)
    assert printed_lp(problem, lower, upper, np.ones((2, 2))).status == 3  # unbounded
    assert printed_lp(problem, lower, upper, -np.ones((2, 2))).fun == pytest.approx(np.log(4))
    assert exact_rp(problem, lower, upper)[0] == pytest.approx(optimum)
    assert jaxmp.solve(problem, method="piecewise", batch_size=1).log_fun == pytest.approx(optimum)


def printed_algorithm(problem, epsilon, iterations):
    """Steps 0 to 5 of the 2022 paper with RP solved exactly. Yields each rectangle with its bound."""
    gamma, root = problem.objective.gamma, factor_ranges(problem)
    bound, best = exact_rp(problem, *root)
    yield *root, bound
    active = [(bound, *root)]
    for _ in range(iterations):
        active = sorted((node for node in active if node[0] < best - epsilon), key=lambda node: node[0])
        _, lower, upper = active.pop(0)
        q = np.arange(len(gamma)) == np.argmax(upper - lower)
        middle, level = (lower + upper) / 2, best - epsilon
        for low, high in (lower, np.where(q, middle, upper)), (np.where(q, middle, lower), upper):
            terms = gamma * np.log(np.where(gamma > 0, low, high))
            if terms.sum() >= level:
                continue
            ends = np.exp((level - terms.sum() + terms) / gamma)
            low = np.where(gamma < 0, np.maximum(low, ends), low)
            high = np.where(gamma > 0, np.minimum(high, ends), high)
            bound, value = exact_rp(problem, low, high)
            best = min(best, value)
            active.append((bound, low, high))
            yield low, high, min(bound, best)


@pytest.mark.parametrize("gamma", [(1, 1, 1), (1, 2, -0.5)])
def test_piecewise_takes_the_printed_steps_in_order(gamma):
    drawn, seen = jaxmp.random_problem("unit-box", 3, 8, 12, 0), []
    objective = Product(drawn.objective.C, 0.1, gamma)
    problem = Problem(objective, A_ub=drawn.A_ub, b_ub=drawn.b_ub, bounds=(0, 1))

    def observe(state, subproblem, ended):
        best, units = state.attempts[-1].findings.best.value, subproblem.units
        seen.extend(
            [*np.ravel(node.box.t * units), min(node.bound, best)] for node in itertools.compress(*ended)
        )

    run_alone(problem, Options(method="piecewise", batch_size=1, node_limit=17), observe)
    printed = np.array([np.hstack(step) for step in printed_algorithm(problem, 0.9e-6, 8)])
    np.testing.assert_allclose(np.array(seen)[:, :-1], printed[:, :-1], rtol=1e-5)
    assert (np.array(seen)[:, -1] <= printed[:, -1] + 1e-12).all()
    assert np.isclose(np.array(seen)[:, -1], printed[:, -1], rtol=0, atol=1e-5).sum() >= len(printed) - 2


@pytest.mark.parametrize("tol", [3.0, 0.3, 1e-2, 1e-6])
def test_iterations_stay_within_the_bound(tol):
    for family, seed in itertools.product(["mixed-box", "shifted", "opposed"], range(2)):
        problem = jaxmp.random_problem(family, 2, 4, 4, seed)
        result = jaxmp.solve(problem, method="piecewise", batch_size=1, tol=tol)
        assert result.status is Status.OPTIMAL
        assert result.stats.splits <= jaxmp.iteration_bound(problem, tol)


def test_huge_bounds_do_not_make_a_factor_zero_in_the_iteration_bound():
    def between_1_and_2(bounds):
        difference = jaxmp.Product([[1, -1]])
        return jaxmp.Problem(difference, A_ub=[[-1, 1], [1, -1]], b_ub=[-1, 2], bounds=bounds)

    for bounds in (0, 9), (-1e15, 1e15), [(1e13, None), (0, None)]:
        assert jaxmp.iteration_bound(between_1_and_2(bounds), 0.1) == 15
    with pytest.raises(ValueError, match="try rescaling"):
        jaxmp.iteration_bound(between_1_and_2([(1e18, None), (0, None)]), 0.1)


def test_the_iteration_bound_is_an_exact_integer():
    """The ranges are [1, 5] and [2, 3], so β = 2 and pβ(u − l) is 16 and 4. An exponent of 0 is left out."""
    problem = Problem(Product([[4, 0], [0, 1], [1, 1]], [1, 2, 0], [2, -1, 0]), bounds=(0, 1))
    expected = {1.0: 2**6, 0.99: 2**8, 8.0: 2, 100.0: 1, 2.0**-100: 2**206}
    for tol, leaves in expected.items():
        assert type(count := jaxmp.iteration_bound(problem, tol)) is int
        assert count == leaves - 1


@pytest.mark.parametrize(
    ("problem", "tol", "reason"),
    [
        (Problem(Product([[1]], 0), bounds=(0, 1)), 1e-6, "infinite: factor 0 does not stay above 0"),
        (Problem(Product([[0], [1]], 1)), 1e-6, "infinite: factor 1 has no upper limit"),
        (Problem(Product([[1]], 1), A_ub=[[1]], b_ub=[-1]), 1e-6, "no point satisfies"),
        (Problem(Product(np.full((600, 1), 1.0), 1, 1e300), bounds=(0, 1)), 1e-300, "too large to hold"),
        (Problem(SumOfProducts([[1]], 0, [[1]], 0)), 1e-6, "needs a Product objective"),
        (Problem(Product([[np.nan]], 1)), 1e-6, "C"),
        (Problem(Product([[1]], 1), bounds=(0, 1)), 0, "tol must be"),
    ],
)
def test_the_iteration_bound_refuses(problem, tol, reason):
    with pytest.raises(ValueError, match=reason):
        jaxmp.iteration_bound(problem, tol)


def sampled_box(seed, width):
    """Factors of either sign on a box, sampled points at which all are positive, and f₀ and f₁ there."""
    rng = np.random.default_rng(seed)
    C, lower = rng.uniform(-1, 1, (4, 3)), rng.uniform(-1, 1, 3)
    d = rng.uniform(0.5, 1, 4) - C @ lower
    x = lower + width * np.vstack([np.zeros(3), np.clip(rng.uniform(-0.2, 1.2, (400, 3)), 0, 1)])
    x = x[(x @ C.T + d >= 0.05).all(axis=1)]
    factors = Factors(
        C, d, np.full(4, 0.05), np.full(4, np.inf), rng.uniform(-2, 2, (2, 4)), rng.normal(size=2)
    )
    values = np.log(x @ C.T + d) @ factors.weights.T + factors.constants
    return factors, np.array([lower, lower + width]), x, values


@pytest.mark.parametrize("width", [3, 0.1, 1e-3, 1e-5])
def test_the_linearisation_of_2011_is_under_each_function_and_converges(width):
    for seed in range(30):
        factors, box, x, values = sampled_box(seed, width)
        slopes, levels = linearise(factors, *box)
        errors = values - (x @ slopes.T + levels)
        assert errors.min() >= 0
        assert width > 0.1 or errors.max() <= 100 * width**2


def test_the_reduction_of_2011_keeps_every_point_under_the_cutoff():
    shrunk = 0
    for seed, width in itertools.product(range(40), [2, 0.2]):
        factors, box, x, values = sampled_box(seed, width)
        cutoff = np.quantile(values[:, 0], 0.1)
        (lower, upper), bound, _, _ = screen_box(factors, box, cutoff)
        better = (values[:, 0] < cutoff) & (values[:, 1] <= 0)
        assert ((lower <= x[better]) & (x[better] <= upper)).all()
        assert bound <= values[better, 0].min(initial=np.inf)
        shrunk += (upper - lower < 0.999 * width).any()
    assert shrunk >= 20


@pytest.mark.parametrize("width", [3, 1e-2, 1e-6])
def test_the_direct_relaxation_is_under_the_objective_also_for_negative_x_and_converges(width):
    rng = np.random.default_rng(0)
    for _ in range(30):
        f = Cofactors(*(rng.uniform(-1, 1, shape) for shape in [(2, 3), 2, 3, (), 3]))
        box = rng.uniform(-2, 2, 2) + np.array([[0], [width]])
        x, alpha = f.origin + rng.uniform(0, 1, (200, 3)), rng.uniform(*box, (200, 2))
        values = (alpha * (x @ f.C.T + f.e)).sum(axis=1) + x @ f.linear + f.constant
        line = np.hstack(relax_directly(f, box)[1:])
        errors = values - (np.hstack([x, alpha]) @ line[:-1] + line[-1])
        assert errors.min() >= 0 and errors.max() <= 6 * width


def test_the_methods_kernels_lower_for_cuda():
    one, none = np.ones(2), np.zeros(0)
    form = Form(np.eye(2), one, none, none, one, one, one, one, one[None], one[:1], Log())
    kernels = [
        (screen_two_pieces, form, [(2, 2), (), (4, 2)]),
        (screen_box, sampled_box(0, 1)[0], [(2, 3), (), (2, 3), (2,)]),
        (relax_directly, Cofactors(np.eye(2), one, one, one[0], one), [(2, 2), (2,), (2,), ()]),
    ]
    with jax.enable_x64(True):
        for kernel, data, shapes in kernels:
            batched = jax.jit(jax.vmap(kernel, (None, *[0] * len(shapes))))
            exported = jax.export.export(batched, platforms=["cuda"])(
                data, *(np.ones((8, *s)) for s in shapes)
            )
            assert [result.shape[1:] for result in exported.out_avals] == shapes
