"""A solve that writes a certificate: the usual search, and then one that is recorded."""

import dataclasses
import math
import os
import tempfile
import warnings
from pathlib import Path

import numpy as np

from jaxmp.base.budget import Budget, Stop
from jaxmp.base.replacing import replacing
from jaxmp.base.statuses import Reason, Status
from jaxmp.form.table import Uncertifiable
from jaxmp.pipeline.certifying import Prover
from jaxmp.pipeline.options import Options
from jaxmp.pipeline.report import in_the_users_sense, stats_of
from jaxmp.pipeline.state import Observer
from jaxmp.problem import Problem, with_small_matrices_dense
from jaxmp.result import Result, blank
from jaxmp.runtime.alone import kernel_runner, run_alone
from jaxmp.search.kernel_calls import Kernels
from jaxmp.search.recording.recorder import Recorder
from jaxmp.search.tree import DEFAULT_BATCH_SIZE

_FIRST_SHARE = 0.5  # of each limit, for finding the point
_WITHOUT_A_PROOF = {
    Status.UNBOUNDED: "the problem is unbounded",
    Status.NUMERICAL: "the solve was undecided",
    Status.INTERRUPTED: "the solve was interrupted before its proof began",
}


class NoCertificate(RuntimeWarning):
    """The result stands, but no file was written."""


def run_certified(problem: Problem, options: Options, path: Path, observer: Observer | None) -> Result:
    """The result has the certificate's bound. Raises `OSError` at once if the folder cannot be written."""
    if path.is_dir():
        raise IsADirectoryError(f"the certificate cannot be written to {os.fspath(path)}, which is a folder")
    with tempfile.TemporaryFile(dir=path.resolve().parent) as spool:
        result = run_alone(problem, _first_share(options), observer)
        try:
            with np.errstate(all="ignore"):
                return _proved(with_small_matrices_dense(problem), options, result, Recorder(spool), path)
        except (Uncertifiable, OSError, np.linalg.LinAlgError) as cause:
            warnings.warn(f"no certificate was written, since {cause}", NoCertificate, stacklevel=3)
        except KeyboardInterrupt:
            warnings.warn("no certificate was written, since it was interrupted", NoCertificate, stacklevel=3)
        return result


def _first_share(options: Options) -> Options:
    seconds, nodes = options.time_limit, options.node_limit
    nodes = nodes and math.ceil(_FIRST_SHARE * nodes)
    return dataclasses.replace(options, time_limit=seconds and _FIRST_SHARE * seconds, node_limit=nodes)


def _proved(problem: Problem, options: Options, result: Result, recorder: Recorder, path: Path) -> Result:
    """Run the recorded search, and write its file. Raises `Uncertifiable`."""
    if result.status in _WITHOUT_A_PROOF:
        raise Uncertifiable(_WITHOUT_A_PROOF[result.status])
    budget, limit = _continued(options, result), None
    budget.resume()
    with kernel_runner(options, budget) as run_kernel:
        kernels = Kernels(options.batch_size or DEFAULT_BATCH_SIZE, run_kernel, budget)
        prover = Prover(problem, result, options, kernels, recorder)
        try:
            prover.run()
        except Stop as stop:
            limit = stop.reason
        except KeyboardInterrupt:
            limit = Reason.INTERRUPTED
    if limit is not None and limit.status is Status.NUMERICAL:
        raise Uncertifiable("HiGHS failed on an LP of the recorded search; rescale the data")
    with replacing(path) as file:
        prover.write(file)
    value, bound = np.float64(prover.target.value), np.float64(prover.claim)
    fields = {
        name: each for name, each in in_the_users_sense(problem, value, bound).items() if "bound" in name
    }
    fields |= {"stats": stats_of(budget), "_tallies": budget.tallies.flatten()}
    fields["gap"] = result.gap if value == bound else (value - bound) / prover.target.unit
    if limit is None or prover.bound >= prover.target.cutoff:
        return dataclasses.replace(result, **fields)
    return blank(problem, limit, x=result.x, fun=result.fun, log_fun=result.log_fun, **fields)


def _continued(options: Options, result: Result) -> Budget:
    """With the whole limits, and the work so far."""
    budget, stats = options.budget(), result.stats
    for name in ("nodes", "screened", "lp_solves", "rounds", "splits"):
        setattr(budget, name, int(getattr(stats, name)))
    phases = {
        phase: float(getattr(stats, f"{phase}_seconds")) for phase in budget.seconds if phase != "other"
    }
    budget.seconds = phases | {"other": float(stats.seconds) - sum(phases.values())}
    budget.tallies += np.reshape(result._tallies, budget.tallies.shape)
    return budget
