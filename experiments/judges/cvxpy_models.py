"""Small random cvxpy models, rich in zeros and signs, judged by cvxpy's own `.value` on a grid.

python -m experiments.cvxpy_models --count 1500
"""

import argparse
import collections
import itertools
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import jaxmp.cvxpy  # noqa: F401 (it registers the method)
from experiments.judges.judge import Verdict

TIME_LIMIT = 3
_RANGES = ((1, 3), (1, 3), (1, 4), (0, 2), (0, 3), (-3, -1), (-2, 2))
_EXPONENTS = (0, 0, 1, 2, 2, 3, 0.5, 1.5, -1, -2)
_GRID = 13  # points on each side of the box. Those of every range above include its whole numbers
_SLACK = 1e-5  # relative, in values and in the constraints at the answer: a few times the solver's gap
_NUDGE = 1e-9  # how far from the answer a point may lie that stands in for it where `.value` is NaN
_SLACK_NEARBY = 0.1  # at such a point: nested roots make 0.03 of that distance


class Model(NamedTuple):
    problem: Any  # a cvxpy Problem
    x: cp.Variable
    box: np.ndarray  # (2, n)
    domain: list[Any]  # expressions that cvxpy's solvers keep at least 0, whatever their weights


class _Draw:
    """Random expressions in one variable of two entries, in the forms that the bridge takes."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng([seed, 21])
        self.box = np.transpose([self.pick(_RANGES), self.pick(_RANGES)]).astype(float)
        self.x = cp.Variable(2, name="x", bounds=list(self.box), integer=bool(self.rng.random() < 0.25))
        self.domain: list[Any] = []

    def pick(self, options: Sequence[Any]) -> Any:
        return options[int(self.rng.integers(len(options)))]

    def numbers(self, size: int) -> np.ndarray:
        return self.rng.choice([0.0, 0.0, -0.0, 1, 1, 2, 0.5, 3, -1, -2], size)

    def weight(self) -> Any:
        value = self.numbers(1)[0]
        return self.pick((cp.Constant(value), cp.Parameter(value=value)))

    def weighted(self, parts: list[Any]) -> Any:
        """A weighted sum, by scalars, by a vector, or by a sparse matrix that stores its zeros."""
        size = len(parts)
        if (way := self.rng.integers(3)) == 0:
            return sum(self.weight() * part for part in parts)
        stored = sp.csr_array((self.numbers(size), np.arange(size), [0, size]))
        return cp.sum((stored if way == 1 else cp.Parameter(size, value=stored.data)) @ cp.hstack(parts))

    def affine(self) -> Any:
        return self.weighted([self.x[0], self.x[1]]) + self.weight()

    def base(self) -> Any:
        """An affine expression that usually keeps one sign."""
        entry = self.x[self.rng.integers(2)]
        shifted = self.numbers(2) @ self.x / 4 + 7
        return self.pick((entry, entry, entry + 3, 4 - entry, shifted, self.weight() * entry, self.affine()))

    def kept_nonnegative(self, expression: Any) -> Any:
        self.domain.append(expression)
        return expression

    def product(self, depth: int = 2) -> Any:
        """Of powers of bases, nested up to `depth` times."""
        if not depth or self.rng.random() < 0.2:
            return self.base()
        first, way = self.product(depth - 1), self.rng.integers(7)
        if way == 0:
            return self.weight() * first
        if way <= 2:
            exponent = self.pick(_EXPONENTS)
            return (first if exponent in (0, 1, 2) else self.kept_nonnegative(first)) ** exponent
        second = self.product(depth - 1)
        if way == 3:
            parts, weights = [first, second, self.base()], self.pick(([1, 1, 0], [0, 1, 3], [0, 1, 0]))
            self.domain += [part for part, w in zip(parts, weights, strict=True) if 0 < w < sum(weights)]
            return cp.geo_mean(cp.hstack(parts), weights)
        return self.pick(
            (first * second, first * second, first / second, cp.prod(cp.hstack([first, second])))
        )

    def logarithms(self) -> Any:
        return self.weighted([cp.log(self.kept_nonnegative(self.product(size))) for size in (0, 0, 1)])

    def quadratic(self) -> Any:
        P = self.numbers(4).reshape(2, 2)
        parts = [self.affine() * self.affine(), cp.square(self.affine()), cp.quad_form(self.x, P + P.T)]
        return self.weighted(parts) + self.affine()

    def function(self) -> Any:
        """One of the forms, at times beside a term that has the weight 0 or cancels."""
        forms: list[Callable[[], Any]] = [self.affine, self.logarithms, self.quadratic, *[self.product] * 3]
        function, way = self.pick(forms)(), self.rng.integers(8)
        if way > 1:
            return function if way > 3 else self.weight() * function
        idle = self.pick(forms)()
        return function + (cp.Parameter(value=0.0) * idle if way else idle - idle)

    def constraint(self) -> Any:
        """One whose limit is 0, a small number, a product, or the value at some point."""
        left, way = self.function(), self.rng.integers(6)
        self.x.value = self.rng.integers(self.box[0], self.box[1] + 1)
        if way == 0:
            right = self.weight() * self.product(1)
        else:
            right = self.weight() if way < 3 or not np.isfinite(left.value) else float(left.value)
        return self.pick((left <= right, left <= right, left >= right, left >= right, left == right))


def draw(seed: int) -> Model:
    """A model with up to two constraints. The bridge may refuse it, as for a factor that changes sign."""
    random = _Draw(seed)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        objective = random.pick((cp.Minimize, cp.Maximize))(random.function() + random.weight())
        constraints = [random.constraint() for _ in range(random.pick((0, 1, 1, 1, 2)))]
        return Model(cp.Problem(objective, constraints), random.x, random.box, random.domain)


def evaluate(model: Model, point: np.ndarray, *, with_domain: bool = True) -> tuple[float, float]:
    """By cvxpy: the objective, and the largest excess over a constraint or a domain. Either may be NaN."""
    model.x.save_value(np.asarray(point, float))
    with np.errstate(all="ignore"):
        excesses = [0.0, *(_beyond_the_domain(model) if with_domain else ())]
        for constraint in model.problem.constraints:
            left, right = (float(side.value) for side in constraint.args)
            excess = left - right
            if np.isfinite(excess):
                excess /= max(1, abs(left), abs(right))
            excesses.append(abs(excess) if isinstance(constraint, cp.constraints.Equality) else excess)
        return float(model.problem.objective.value), float(np.max(excesses))


def _beyond_the_domain(model: Model) -> list[float]:
    with np.errstate(all="ignore"):
        return [-np.min(expression.value) for expression in model.domain]


def judge(seed: int) -> Verdict:
    """Solve one model, check the answer's point, and try to beat it on a grid."""
    model = draw(seed)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            model.problem.solve(method="jaxmp", time_limit=TIME_LIMIT, progress=False)
    except cp.SolverError as error:
        return Verdict(
            *(("refused", "checked") if isinstance(error, ValueError) else ("numerical", "undecided")),
            str(error),
        )
    except ValueError as error:
        return Verdict("refused", "wrong", f"not in cvxpy's terms: {error}")
    status = model.problem.status
    if status not in (cp.OPTIMAL, cp.INFEASIBLE):
        return Verdict(status, "wrong" if status == cp.UNBOUNDED else "undecided")  # the box is finite
    if status == cp.OPTIMAL and (fault := _fault_of_the_point(model)):
        return Verdict(status, "wrong", fault)
    return Verdict(status, *_against_the_grid(model))


def _fault_of_the_point(model: Model) -> str:
    """Where cvxpy's value is undefined, as 0·log(0) is, its limit from nearby points counts."""
    x, claim = np.array(model.x.value), model.problem.value
    if np.isnan(claim) or (x < model.box[0] - _NUDGE).any() or (x > model.box[1] + _NUDGE).any():
        return f"the value is {claim} at {x}"
    found, slack = [evaluate(model, x)], _SLACK
    if not np.isfinite(found).all():
        steps = itertools.product((-1, 0, 2), repeat=len(x))
        is_inside = all(excess <= 0 for excess in _beyond_the_domain(model))  # it may hold no nearby point
        found = [evaluate(model, x + _NUDGE * np.array(step), with_domain=not is_inside) for step in steps]
        slack = _SLACK_NEARBY
    values, excesses = np.transpose(found)
    if np.fmin.reduce(excesses) > slack:
        return f"{x} exceeds a limit by {np.fmin.reduce(excesses)}"
    if np.isfinite(claim) and np.fmin.reduce(abs(values - claim)) > slack * max(1, abs(claim)):
        return f"cvxpy has the values {values} around {x}, not {claim}"
    if np.isinf(claim) and slack == _SLACK:
        return f"cvxpy has the value {values[0]} at {x}, not {claim}"
    return ""


def _against_the_grid(model: Model) -> tuple[str, str]:
    """The finding is "agrees" if the grid reaches the claim, and "checked" if it only fails to beat it."""
    sign = -1 if isinstance(model.problem.objective, cp.Maximize) else 1
    claim, best = sign * model.problem.value, np.inf
    counts = np.ptp(model.box, axis=0).astype(int) + 1 if model.x.attributes["integer"] else [_GRID] * 2
    slack = _SLACK * max(1, abs(claim)) if np.isfinite(claim) else 0
    for point in itertools.product(*map(np.linspace, *model.box, counts)):
        value, excess = evaluate(model, np.array(point))
        if excess <= 0 and np.isfinite(value) and not _rests_on_a_pole(model, np.array(point)):
            if sign * value < claim - slack:
                return "wrong", f"{np.array(point)} has the value {value}, beyond {model.problem.value}"
            best = min(best, sign * value)
    return "agrees" if best <= claim + slack else "checked", ""


def _rests_on_a_pole(model: Model, point: np.ndarray) -> bool:
    """Whether a constraint's side is infinite at the point, and that proves nothing.

    A formula is undefined there. A product has its limit from within the box, where cvxpy has the sign of 0.
    """
    sides = _sides_at(model, point)
    if not (is_infinite := np.isinf(sides)).any():
        return False
    if model.problem.solver_stats.extra_stats["result"].constraints.residual.size:
        return True
    nearby = _sides_at(model, point + _NUDGE * (model.box.mean(axis=0) - point))
    return bool((np.sign(nearby) == -np.sign(sides))[is_infinite].any())


def _sides_at(model: Model, point: np.ndarray) -> list[float]:
    model.x.save_value(point)
    with np.errstate(all="ignore"):
        return [float(side.value) for constraint in model.problem.constraints for side in constraint.args]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=1500)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments, tally = parser.parse_args(argv), collections.Counter[tuple[str, str]]()
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.count):
        status, finding, detail = judge(seed)
        tally[status, finding] += 1
        if finding in ("wrong", "undecided"):
            print(f"{seed}: {status}, {finding}. {detail}", flush=True)
    print(
        *(f"{count:6}  {status:20}{finding}" for (status, finding), count in sorted(tally.items())), sep="\n"
    )
    return int(any(finding == "wrong" for _, finding in tally))


if __name__ == "__main__":
    sys.exit(main())
