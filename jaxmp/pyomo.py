"""The bridge to Pyomo. Importing this registers `SolverFactory("jaxmp")`. See docs/pyomo.md.

Pyomo's own writer turns the model into the text of an .nl file, which is read from memory.
"""

import datetime
import importlib.util
import io
import math
import re
import time
from collections.abc import Sequence
from typing import Any

if importlib.util.find_spec("pyomo") is None:
    raise ImportError("jaxmp.pyomo needs Pyomo: pip install 'jaxmp[pyomo]'")

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core.staleflag import StaleFlagManager
from pyomo.repn.plugins.nl_writer import NLWriter

import jaxmp
from jaxmp.base.statuses import Status
from jaxmp.interfaces.files import nl_format

__all__: list[str] = []

_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.NODE_LIMIT: TerminationCondition.iterationLimit,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.NUMERICAL: TerminationCondition.minStepLength,
}


class _Loader(SolutionLoader):
    """Values that are unknown are NaN. Without a point, or without duals, nothing of that kind is loaded."""

    def __init__(self, model: Any, values: Any = (), duals: Any = (), reduced_costs: Any = ()) -> None:
        self._pyomo_model = model
        self._values, self._duals, self._reduced_costs = (
            ComponentMap(values),
            dict(duals),
            ComponentMap(reduced_costs),
        )

    def get_number_of_solutions(self) -> int:
        return int(bool(self._values) and _are_known(self._values))

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return _chosen(self._values, vars_to_load, util.NoSolutionError)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        return _chosen(self._duals, cons_to_load, util.NoDualsError)

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return _chosen(self._reduced_costs, vars_to_load, util.NoReducedCostsError)

    def load_import_suffixes(self) -> None:
        suffixes = self._collect_and_clear_import_suffixes()
        for name, values in ("dual", self._duals), ("rc", self._reduced_costs):
            if name in suffixes and _are_known(values):
                suffixes[name].update(values)


class Solver(SolverBase):
    """`solver_options` are those of `jaxmp.solve`. `time_limit`, `rel_gap` and `tee` count too."""

    CONFIG = BranchAndBoundConfig()

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", jaxmp.__version__)))

    def solve(self, model: Any, **settings: Any) -> Results:
        """Raises `ValueError` for an operation that cannot be bounded, with its constraint's name."""
        config, results, start = (
            self.config(value=settings, preserve_implicit=True),
            Results(),
            time.perf_counter(),
        )
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        results.solver_name, results.solver_version, results.solver_config = self.name, self.version(), config
        options = {
            "time_limit": config.time_limit,
            "tol": config.rel_gap,
            "progress": bool(config.tee) or None,
        }
        options = {name: value for name, value in options.items() if value is not None}
        StaleFlagManager.mark_all_as_stale()
        try:
            _fill(results, model, options | config.solver_options.value())
        except InfeasibleConstraintException:  # of constants alone
            results.termination_condition, results.solution_loader = (
                _CONDITIONS[Status.INFEASIBLE],
                _Loader(model),
            )
        results.timing_info.wall_time = time.perf_counter() - start
        if config.raise_exception_on_nonoptimal_result and results.solution_status != SolutionStatus.optimal:
            raise util.NoOptimalSolutionError()
        if config.load_solutions and results.solution_loader.get_number_of_solutions():
            results.solution_loader.load_solution()
        return results


def _fill(results: Results, model: Any, options: dict[str, Any]) -> None:
    """Solve the model. The writer leaves each name in a comment, where an error can find it."""
    stream = io.StringIO()
    written = NLWriter().write(
        model,
        stream,
        io.StringIO(),
        io.StringIO(),
        linear_presolve=False,
        scale_model=False,
        symbolic_solver_labels=True,
    )
    if len(written.objectives) > 1 or not written.variables:
        raise ValueError(
            "jaxmp needs a model with some variable that is not fixed, and at most one active objective"
        )
    try:
        read = nl_format.read(nl_format.COMMENT.sub("", stream.getvalue()))
    except ValueError as error:
        raise ValueError(_with_a_name(str(error), stream.getvalue())) from None
    options.setdefault("x0", read.x0)
    result = jaxmp.solve(read.stated.problem, **options)
    is_feasible = bool(np.isfinite(result.x).all())
    results.termination_condition = _CONDITIONS[result.status]
    results.solution_status = (
        SolutionStatus.optimal
        if result.success
        else SolutionStatus.feasible
        if is_feasible
        else SolutionStatus.noSolution
    )
    results.incumbent_objective = float(result.fun) if is_feasible else None
    results.objective_bound, results.extra_info.result = float(result.bound), result
    results.solution_loader = _Loader(
        model,
        zip(written.variables, result.x.tolist(), strict=True),
        zip(written.constraints, read.stated.marginals(result).tolist(), strict=False),
        zip(written.variables, (result.lower.marginals + result.upper.marginals).tolist(), strict=True),
    )


def _with_a_name(message: str, text: str) -> str:
    """In place of the line's number, the constraint, objective or expression that the line belongs to."""
    line, _, cause = message.partition(": ")
    starts = [each for each in text.split("\n")[: int(line.split()[1])] if each[:1] in "COV" and "#" in each]
    return f"{cause}, in {starts[-1].partition('#')[2]}" if starts else cause


def _are_known(values: Any) -> bool:
    return not any(map(math.isnan, values.values()))


def _chosen(values: Any, keys: Sequence[Any] | None, error: type[Exception]) -> Any:
    if not _are_known(values):
        raise error()
    return values if keys is None else type(values)((key, values[key]) for key in keys if key in values)


SolverFactory.register("jaxmp", doc="Proven global optima of multiplicative programs")(Solver)
