"""The exact judge accepts right answers and rejects forged ones, and the hard families' truths are true.

No test here depends on the solver's answers.
"""

import math
from fractions import Fraction
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxmp
from experiments.instances.hard import HARD_FAMILIES, generate
from experiments.judges import campaign, scip
from experiments.judges.exact.arithmetic import ln, power, rational, round_down, round_up
from experiments.judges.exact.case import Case
from experiments.judges.exact.evaluation import broken_constraint, objective_value, sense
from experiments.judges.exact.faces import optimal_point
from experiments.judges.exact.judge import fault, judge
from experiments.judges.exact.rays import ray_fault
from experiments.judges.judge import exact_value_at, value_at, violation
from jaxmp import (
    Linear,
    Problem,
    Product,
    ProductConstraint,
    Quadratic,
    QuadraticConstraint,
    Status,
    SumOfProducts,
)
from jaxmp.problem import integers_of

# The least of 2x + y where x·y ≥ 18 is 12, at (3, 6).
FENCE = Case(
    Problem(
        Quadratic(np.zeros((2, 2)), [2, 1]), product_constraints=[ProductConstraint(Product(np.eye(2)), 18)]
    ),
    rational([3, 6]),
)
# The greatest x·y where x + y ≤ 1 is 1/4.
NASH = Case(Problem(Product(np.eye(2)), A_ub=[1, 1], b_ub=1, maximize=True), rational([0.5, 0.5]))
# 1e4·(x − 1) is 0 at best where x ≥ 1 is a row, whose tolerance would buy 1e-3.
LEVER = Case(Problem(Quadratic([[0]], 1e4, -1e4), A_ub=[-1], b_ub=-1), rational([1]))
# x² − 2y² falls without end along (1, 1), where y ≤ x.
CONE = Case(Problem(Quadratic(np.diag([2, -4])), A_ub=[-1, 1], b_ub=0), rational([0, 0]), rational([1, 1]))
# (x + 1) / (y + 1) tends to 0 along (0, 1).
RATIO = Case(Problem(Product(np.eye(2), 1, [1, -1])), rational([0, 0]), rational([0, 1]))
# The greatest whole x with x² ≤ 5 is 2.
WHOLE = Case(
    Problem(
        Linear([1]),
        quadratic_constraints=QuadraticConstraint(Quadratic([[2]]), ub=5),
        integrality=1,
        maximize=True,
    ),
    rational([2]),
)
EMPTY = Case(Problem(Product([1], 1), A_ub=[1], b_ub=-1), None)


def answer(case, status, x=None, **forged):
    """A result at x with its true value and no gap, except for the `forged` fields."""
    unknown = np.full(len(case.problem.bounds), np.nan)
    value = math.nan if x is None else float(objective_value(case.problem, rational(x)))
    fields = {"x": unknown if x is None else x, "ray": unknown, "fun": value, "bound": value, "gap": 0.0}
    if status is Status.UNBOUNDED:
        fields["bound"] = -sense(case.problem) * math.inf
    fields = {name: np.asarray(entry, dtype=float)[()] for name, entry in (fields | forged).items()}
    return SimpleNamespace(status=status, log_fun=fields["fun"], log_bound=fields["bound"], **fields)


RIGHT = {
    "the optimum": (FENCE, Status.OPTIMAL, [3, 6], {}),
    "within the gap": (FENCE, Status.OPTIMAL, [3, 6.000005], {"bound": 12}),
    "within the feasibility tolerance": (FENCE, Status.OPTIMAL, [3, 6 - 3e-7], {}),
    "a maximised product": (NASH, Status.OPTIMAL, [0.5, 0.5], {}),
    "a valid bound at a limit": (FENCE, Status.NODE_LIMIT, [2, 9], {"bound": 11}),
    "nothing known": (FENCE, Status.NUMERICAL, None, {}),
    "a quadratic's ray": (CONE, Status.UNBOUNDED, [1, 0], {"ray": [1, 0.9]}),
    "a ray off by rounding": (CONE, Status.UNBOUNDED, [0, 0], {"ray": [1, 1 + 1e-15]}),
    "a product's ray": (RATIO, Status.UNBOUNDED, [1, 1], {"ray": [0, 1]}),
    "a whole optimum": (WHOLE, Status.OPTIMAL, [2], {}),
    "an empty region": (EMPTY, Status.INFEASIBLE, None, {}),
}

FORGED = {
    "falsely infeasible": (FENCE, Status.INFEASIBLE, None, {}, "the truth is OPTIMAL"),
    "falsely unbounded": (NASH, Status.UNBOUNDED, [0.5, 0.5], {"ray": [1, 1]}, "the truth is OPTIMAL"),
    "falsely optimal": (CONE, Status.OPTIMAL, [0, 0], {}, "the truth is UNBOUNDED"),
    "optimal in an empty region": (EMPTY, Status.OPTIMAL, [0], {}, "the truth is INFEASIBLE"),
    "no point": (FENCE, Status.OPTIMAL, None, {}, "no point"),
    "a worse point": (FENCE, Status.OPTIMAL, [3, 6.0001], {"bound": 12}, "worse than"),
    "a zero factor": (NASH, Status.OPTIMAL, [0, 1], {}, "beyond the optimum"),
    "a value bought with the tolerance": (LEVER, Status.OPTIMAL, [1 - 5e-8], {}, "better than"),
    "a value that is not that at x": (FENCE, Status.OPTIMAL, [3, 7], {"fun": 12, "bound": 12}, "at x is"),
    "a product that is not that at x": (
        NASH,
        Status.NUMERICAL,
        [0.5, 0.4],
        {"fun": -1.4, "bound": 0},
        "at x",
    ),
    "an open gap": (FENCE, Status.OPTIMAL, [3, 6], {"bound": 11}, "is open"),
    "a lower bound too high": (FENCE, Status.NODE_LIMIT, None, {"bound": 12.000001}, "beyond the optimum"),
    "an upper bound too low": (NASH, Status.NUMERICAL, None, {"bound": -1.3863}, "beyond the optimum"),
    "a bound where there is none": (CONE, Status.NUMERICAL, None, {"bound": -1e300}, "beyond the optimum"),
    "just outside a bound": (RATIO, Status.NUMERICAL, [-1e-300, 0], {"bound": -np.inf}, "bounds of"),
    "outside a row": (NASH, Status.OPTIMAL, [0.5, 0.5000003], {}, "row 0 of A_ub"),
    "outside a product constraint": (FENCE, Status.OPTIMAL, [3, 6 - 1e-6], {}, "product constraint 0"),
    "a fraction": (WHOLE, Status.NUMERICAL, [2 + 1e-12], {}, "integrality of variable 0"),
    "outside a quadratic constraint": (WHOLE, Status.NUMERICAL, [3], {}, "quadratic constraint 0"),
    "a ray that breaks a row": (CONE, Status.UNBOUNDED, [0, 0], {"ray": [1, 1 + 1e-11]}, "breaks row 0"),
    "a ray that leaves a bound": (RATIO, Status.UNBOUNDED, [1, 1], {"ray": [-1e-20, 1]}, "leaves the bounds"),
    "a ray that curves up": (CONE, Status.UNBOUNDED, [0, 0], {"ray": [1, 0.5]}, "does not improve"),
    "a ray with a positive limit": (RATIO, Status.UNBOUNDED, [1, 1], {"ray": [1, 2]}, "does not improve"),
    "a missing ray": (CONE, Status.UNBOUNDED, [0, 0], {}, "no ray"),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_answer_is_accepted(name):
    case, status, x, fields = RIGHT[name]
    assert fault(case, answer(case, status, x, **fields)) is None


@pytest.mark.parametrize("name", FORGED)
def test_a_forged_answer_is_rejected(name):
    case, status, x, fields, reason = FORGED[name]
    assert reason in fault(case, answer(case, status, x, **fields))


def test_rounding_is_allowed_only_to_the_form_that_has_it():
    """1e12·(x − y)² + x has terms of 1e12 at (1, 1) once it is multiplied out, and not before."""
    factored = SumOfProducts([1e12, -1e12], 0, [1, -1], 0, linear=[1, 0])
    expanded = Quadratic(2e12 * np.array([[1, -1], [-1, 1]]), [1, 0])
    cases = [Case(Problem(f, bounds=(1, 2)), rational([1, 1])) for f in (factored, expanded)]
    found = [fault(case, answer(case, Status.OPTIMAL, [1.001, 1.001], bound=1)) for case in cases]
    assert "worse than" in found[0] and found[1] is None


def test_unfinished_searches_are_judged(monkeypatch):
    right, wrong = answer(FENCE, Status.OPTIMAL, [3, 6]), answer(FENCE, Status.INTERRUPTED, bound=13)

    def wrong_at_a_limit(problem, node_limit=None, **options):
        return right if node_limit is None else wrong

    def wrong_to_a_callback(problem, callback=lambda state: None, **options):
        callback(wrong)
        return right

    for solve, occasion in ((wrong_at_a_limit, "node_limit=1"), (wrong_to_a_callback, "callback")):
        monkeypatch.setattr(jaxmp, "solve", solve)
        assert judge(FENCE).finding == "agrees"
        verdict = judge(FENCE, stop_early=True)
        assert verdict.finding == "wrong" and occasion in verdict.detail


def test_the_campaign_outlives_refusals_and_exceptions(monkeypatch, capsys):
    errors = [ValueError("refused"), ZeroDivisionError("crashed")]

    def solve(problem, **options):
        if errors:
            raise errors.pop()
        return answer(Case(problem, None), Status.NUMERICAL)

    monkeypatch.setattr(jaxmp, "solve", solve)
    assert campaign.main(["--kinds", "thin", "--count", "4", "--workers", "1"]) == 1
    assert "hard families: 2 wrong and 2 undecided (50.00%) in 4" in capsys.readouterr().out


def test_arithmetic_is_finer_than_float64():
    tenth = Fraction(1, 10)
    assert round_down(tenth) < tenth < round_up(tenth) == math.nextafter(round_down(tenth), 1)
    assert abs(power(Fraction(2), 0.5) ** 2 - 2) < 1e-50
    assert abs(ln(1 + tenth**30) - tenth**30) < 1e-55


def test_enumeration_sees_a_small_curvature_beside_a_large_one():
    objective = SumOfProducts([[1e15, -1e15], [-1, -1]], 0, [[1, -1], [1, 1]], 0, linear=[1, 1])
    problem = Problem(objective, bounds=(0, 10))
    assert Case(problem, optimal_point(problem)).optimum == -380


def every_variant(family):
    return [generate(family, seed) for seed in range(2 * len(HARD_FAMILIES[family]))]


@pytest.mark.parametrize("family", HARD_FAMILIES)
def test_a_seed_gives_one_problem(family):
    first, again, other = (jax.tree.leaves(generate(family, seed).problem) for seed in (3, 3, 4))
    assert all(map(np.array_equal, first, again)) and not all(map(np.array_equal, first, other))


@pytest.mark.parametrize("family", HARD_FAMILIES)
def test_witnesses_are_feasible_and_no_sample_beats_them(family):
    """Samples lie near the witness at many distances, and only those that are exactly feasible count."""
    rng = np.random.default_rng(0)
    for case in every_variant(family):
        problem = case.problem
        if case.point is None or len(case.point) > 10:
            continue
        assert broken_constraint(problem, case.point, Fraction(1, 10**13)) is None, case.variant
        if case.ray is not None:
            assert ray_fault(problem, case.point, case.ray) is None, case.variant
            continue
        centre, optimum = case.point.astype(float), case.optimum
        steps = 10 ** rng.uniform(-8, 0, (20, 1)) * rng.normal(size=(20, len(centre)))
        samples = centre + steps * (np.abs(centre) + (centre == 0))
        samples = np.where(integers_of(problem), centre + rng.integers(-1, 2, steps.shape), samples)
        for x in rational(np.clip(samples, *problem.bounds.T)):
            if broken_constraint(problem, x, Fraction(0)) is None:
                gain = sense(problem) * (optimum - objective_value(problem, x))
                assert not gain > 1e-10 * max(1, abs(optimum)), case.variant


# What brings each family within the reach of SCIP's tolerances.
MODERATE = {
    "steep": {"STEEPNESS": (0, 1), "SHEAR_STEEPNESS": (0, 1)},
    "corners": {"MAGNITUDES": (-1, 1), "MARGINS": (-1, -0.5), "FIXED_COUNTS": (4, 30)},
    "offsets": {"SIZES": (1, 2), "CANCELLING_SIZES": (1, 2), "MARGINS": (-1, -0.5)},
    "graded": {"WEIGHTS": (0, 1), "CURVATURES": (-2, -1), "BOX_SIZES": (0, 1)},
    "geometric": {},
    "thin": {"LEVERAGE": (1, 2), "SLENDERNESS": (1, 2)},
    "switches": {"BIG": (2, 3)},
    "whole": {"SIZES": (1, 2)},
    "faint": {"BITS": (1, 3), "_FAR": 1000},
    "cents": {"DIGITS": (1, 2)},
    "cancelling": {"OFFSETS": (0, 1), "TILT_BITS": (2, 5)},
    "prices": {"SIZES": (0, 1)},
}


def is_beside_a_pole(problem, x):
    """There a row's miss of 1e-9 can be all of a factor, and so buys any value of its product."""
    products = (limit.product for limit in problem.product_constraints)
    return any(((f.C @ x + f.d < 1e-8) & (f.gamma < 0)).any() for f in products)


@pytest.mark.parametrize("family", HARD_FAMILIES)
def test_truths_agree_with_scip_on_moderate_members(family, monkeypatch):
    for name, value in MODERATE[family].items():
        monkeypatch.setattr(f"experiments.instances.hard.{family}.{name}", value)
    cases = [case for case in every_variant(family) if case.ray is None and not case.may_lack_marginals]
    agreements = 0
    for case in cases:
        peer = scip.solve(case.problem, time_limit=0.3, cpu_clock=True, feasibility=1e-9)
        optimum = float(case.optimum)
        with np.errstate(all="ignore"):
            is_feasible = violation(case.problem, peer.x) <= 1e-8
        if case.point is None:
            assert not is_feasible, case.variant
            agreements += peer.status == "infeasible"
        elif is_feasible and not is_beside_a_pole(case.problem, peer.x):
            gain = (sense(case.problem) * optimum - value_at(case.problem, peer.x)) / max(1, abs(optimum))
            assert not gain > 1e-3, case.variant
            agreements += abs(gain) <= 1e-3
    assert agreements >= 0.75 * len(cases)


def test_the_ordinary_judge_loses_no_digits_of_a_value_far_out():
    problem = Problem(Quadratic([[0, 3], [-3, 2]]), bounds=(None, None))
    assert exact_value_at(problem, np.array([1e17, 0.1])) == pytest.approx(0.01, rel=1e-15)
