"""A random formula's answer against NumPy's own values at many points, and against SCIP."""

import functools
import multiprocessing
import operator
import types
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import jax.numpy as jnp
import numpy as np
import pyscipopt

import jaxmp
from experiments.instances.formulas import Model, Tree, draw, value
from experiments.judges.judge import Verdict

TIME_LIMIT = 5.0

_SAMPLES, _ZOOMS = 20_000, 12  # points in the box, and ever smaller boxes around the best of them
_SLACK = 2e-7  # relative or absolute: by which a point may beat a bound, for the rounding of its value
_POINT_SLACK = 1e-6  # likewise for the answer's own value and limits
_PEER_SLACK = 1e-4  # likewise for agreeing with SCIP, whose points lean on its tolerance
_STEEP = 1e3  # a sampled value beyond this bears out a claim that there is no optimum
_NOISE = 1e-9  # a value that float64 and longer floats give less alike is no evidence

_IN_SCIP = types.SimpleNamespace(
    **{"add": operator.add, "multiply": operator.mul, "divide": operator.truediv, "abs": abs},
    **{"exp": pyscipopt.exp, "log": pyscipopt.log, "power": operator.pow},
    maximum=lambda u, v: (u + v + abs(u - v)) / 2,
    minimum=lambda u, v: (u + v - abs(u - v)) / 2,
)
_STRICT = types.SimpleNamespace(  # in NumPy, but an infinite value on the way makes the whole undefined
    **{
        name: lambda *operands, name=name: _finite(getattr(np, name)(*map(_finite, operands)))
        for name in vars(_IN_SCIP)
    }
)


def problem_of(model: Model) -> jaxmp.Problem:
    def function(tree: Tree) -> jaxmp.Function:
        return jaxmp.Function(lambda x: value(tree, x, jnp), len(model.bounds))

    return jaxmp.Problem(
        function(model.objective),
        bounds=model.bounds,
        constraints=[jaxmp.Constraint(function(tree), lb, ub) for tree, lb, ub in model.constraints],
        integrality=model.is_integer,
        maximize=model.maximize,
    )


def judge(seed: int, time_limit: float | None = TIME_LIMIT, with_peer: bool = True) -> Verdict:
    return judge_model(draw(seed), seed, time_limit, with_peer)


def judge_model(
    model: Model,
    seed: int,
    time_limit: float | None = TIME_LIMIT,
    with_peer: bool = True,
    result: jaxmp.Result | None = None,
) -> Verdict:
    """The bound is checked whatever the status is. A `result` takes the place of the solve."""
    sign, best, where = -1 if model.maximize else 1, *_best_sample(model, np.random.default_rng(seed))
    try:
        if result is None or result.status is jaxmp.Status.INVALID:
            result = jaxmp.solve(problem_of(model), time_limit=time_limit, progress=False)
    except ValueError as error:  # right only for a constant that is undefined, as in ln(0·x)
        return Verdict("refused", "wrong" if best < np.inf else "checked", str(error))
    status, bound = result.status.name.lower(), sign * result.bound
    peer = _by_scip_apart(model) if with_peer else None
    if peer is not None and (rival := _values(model, peer[1][:, None])[0]) < best:
        best, where = rival, peer[1]
    if best < bound and bound - best > _SLACK * max(1, min(abs(best), abs(bound))):
        return Verdict(
            status, "wrong", f"the bound is {result.bound}, but the value at {where} is {sign * best}"
        )
    if np.isfinite(result.x).all() and (fault := _fault_of_the_point(model, result)):
        return Verdict(status, "wrong", fault)
    if status == "unbounded":
        return Verdict(status, "checked" if _has_a_pole(model, best) else "wrong")
    if status not in ("optimal", "infeasible"):
        return Verdict(
            status,
            "undecided",
            f"{result.fun}, {result.bound}; sampled {sign * best}",
        )
    agrees = peer is not None and abs(peer[0] - result.fun) <= _PEER_SLACK * max(1, abs(result.fun))
    return Verdict(status, "agrees" if agrees else "checked")


def _has_a_pole(model: Model, best: float) -> bool:
    """A logarithm falls so slowly that only its value at the very pole, on a face of the box, shows it."""
    points = _inside(
        model,
        np.round(
            np.random.default_rng(0).uniform(-2, 2, (len(model.bounds), _SAMPLES)) * model.bounds[:, 1:] * 10
        )
        / 10,
    )
    with np.errstate(all="ignore"):
        return best < -_STEEP or bool(np.isinf(value(model.objective, points, np)).any())


def _finite(values: Any) -> Any:
    return np.where(np.isfinite(values), values, np.nan)


def _trusted(tree: Tree, points: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        plain, longer = (
            _finite(value(tree, points.astype(kind), _STRICT)) for kind in (float, np.longdouble)
        )
        return np.where(abs(plain - longer) <= _NOISE * np.maximum(abs(plain), 1), plain, np.nan)


def _values(model: Model, points: np.ndarray) -> np.ndarray:
    """As minimised, for points (n, count). It is ∞ where a point is not feasible."""
    values = (-1 if model.maximize else 1) * _trusted(model.objective, points)
    for tree, lb, ub in model.constraints:
        level = _trusted(tree, points)
        room = 0.0 if model.is_integer.all() or lb == ub else _NOISE * abs(level) + _NOISE**1.5
        values = np.where((level - room >= lb) & (level + room <= ub), values, np.nan)
    return np.where(np.isnan(values), np.inf, values)


def _inside(model: Model, points: np.ndarray) -> np.ndarray:
    (lower, upper), is_integer = model.bounds.T[..., None], model.is_integer[:, None]
    return np.where(
        is_integer, np.clip(np.round(points), np.ceil(lower), np.floor(upper)), np.clip(points, lower, upper)
    )


def _best_sample(model: Model, rng: np.random.Generator) -> tuple[float, np.ndarray]:
    """Some of the points fall outside the box, and so onto its faces. Others are rounded, as kinks are."""
    centre, widths, best, where = (
        model.bounds.mean(axis=1),
        np.ptp(model.bounds, axis=1),
        np.inf,
        model.anchor,
    )
    for zoom in range(_ZOOMS):
        points = centre + widths * rng.uniform(-0.6, 0.6, (_SAMPLES // (1 + 9 * bool(zoom)), len(centre)))
        points = _inside(model, np.vstack([points, np.round(points[:200] * 2) / 2, model.anchor]).T)
        if (values := _values(model, points)).min() < best:
            best, where = values.min(), points[:, values.argmin()]
        centre, widths = where, widths / 4
    return best, where


def _fault_of_the_point(model: Model, result: jaxmp.Result) -> str:
    """A pole is as NumPy has it, so that the least of a logarithm may be −∞ at 0."""
    x = result.x
    if not np.array_equal(x, _inside(model, x[:, None])[:, 0]):
        return f"{x} is outside the bounds, or not whole"
    for tree, lb, ub in (model.objective, result.fun, result.fun), *model.constraints:
        with np.errstate(all="ignore"):
            levels = [value(tree, x.astype(kind), np) for kind in (float, np.longdouble)]
            spread = np.nan_to_num(abs(levels[0] - levels[1]), posinf=np.inf)  # one alone may be defined
            slack = _POINT_SLACK * max(1, abs(levels[0])) + 100 * spread
        if not any(lb <= level <= ub or lb - slack <= level <= ub + slack for level in levels):
            return f"a value at {x} is {levels[0]}, and not from {lb} to {ub}"
    return ""


@functools.cache
def _scips_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _by_scip_apart(model: Model) -> tuple[float, np.ndarray] | None:
    """In a process of its own, since it crashes on about one tree in a thousand."""
    try:
        return _scips_process().submit(_by_scip, model).result()
    except BrokenProcessPool:
        _scips_process.cache_clear()
        return None


def _by_scip(model: Model) -> tuple[float, np.ndarray] | None:
    """Its best value and point, if it has one."""
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.setParams({"limits/time": 1.0, "limits/gap": 1e-6})
    x = [
        scip.addVar(lb=lb, ub=ub, vtype="I" if whole else "C")
        for (lb, ub), whole in zip(model.bounds, model.is_integer, strict=True)
    ]
    level = scip.addVar(lb=None)
    try:
        excess = value(model.objective, x, _IN_SCIP) - level
        scip.addCons(excess >= 0 if model.maximize else excess <= 0)
        for tree, lb, ub in model.constraints:
            scip.addCons(
                pyscipopt.ExprCons(
                    value(tree, x, _IN_SCIP), *(end if abs(end) < np.inf else None for end in (lb, ub))
                )
            )
        scip.setObjective(level, "maximize" if model.maximize else "minimize")
        scip.optimize()
    except Exception:  # it raises nothing finer, for numerical trouble or a constant 0 in a denominator
        return None
    if not scip.getNSols():
        return None
    return scip.getObjVal(), _inside(model, np.array([[scip.getVal(each)] for each in x]))[:, 0]
