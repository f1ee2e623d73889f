"""`solve_batch(executor=...)` on threads, on processes and on a Dask cluster."""

import _thread
import multiprocessing
import os
import signal
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from jaxmp import Problem, Product, Status, random_problem, solve_batch
from jaxmp.base.waiting import result_of
from jaxmp.runtime import batch, executor

PROBLEMS = [random_problem("unit-box", 2, 3, 3 + seed % 3, seed) for seed in range(24)]
PROBLEMS[5] = Problem(Product([[1]], np.nan))


class Hooked(Executor):
    """Passes each job to `submit(job, chunk)`, and notes the indices in its chunk."""

    def __init__(self, submit):
        self._submit, self.chunks = submit, []

    def submit(self, job, chunk):
        self.chunks.append(list(chunk.indices))
        return self._submit(job, chunk)


def settled(job, chunk):
    future = Future()
    future.set_result(job(chunk))
    return future


def lost():
    future = Future()
    future.set_exception(ConnectionError("the worker has gone"))
    return future


@pytest.fixture(scope="module")
def local():
    results = solve_batch(PROBLEMS)
    assert np.flatnonzero(~results.success).tolist() == [5]
    return results


def assert_same(results, expected):
    np.testing.assert_equal((results.x, results.bound), (expected.x, expected.bound))
    assert results.message == expected.message


def test_threads(local):
    with ThreadPoolExecutor(3) as pool:
        hooked = Hooked(pool.submit)
        assert_same(solve_batch(iter(PROBLEMS), executor=hooked, chunk_size=10), local)
    assert list(map(len, hooked.chunks)) == [10, 10, 4]


def test_spawned_processes_get_the_options(local):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert_same(solve_batch(PROBLEMS, executor=pool), local)
        results = solve_batch([PROBLEMS[0], None], executor=pool, time_limit=0)
    assert results.status.tolist() == [Status.TIME_LIMIT, Status.INVALID]


def test_a_dask_worker_killed_in_mid_run_loses_no_instance(local, tmp_path):
    distributed = pytest.importorskip("distributed")
    grave = tmp_path / "killed"

    def die_once(job, chunk):
        results = job(chunk)
        if 12 in chunk.indices and not grave.exists():
            grave.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return results

    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        with pytest.raises(ValueError, match="get_executor"):
            solve_batch(PROBLEMS, executor=client)
        workers, dask = client.run(os.getpid).values(), client.get_executor()
        killing = Hooked(lambda job, chunk: dask.submit(die_once, job, chunk))
        assert_same(solve_batch(PROBLEMS, executor=killing, chunk_size=3), local)
        assert int(grave.read_text()) in workers
        assert_same(solve_batch(PROBLEMS, executor=dask), local)
        client.wait_for_workers(2)  # closing gives up on a worker that is slow to restart


@pytest.mark.parametrize("closed", ["cluster", "client"])
def test_closing_dask_in_mid_run_keeps_the_answers_received(local, tmp_path, caplog, closed):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp://", **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        working, waiting = client.get_executor(), client.get_executor(resources={"no worker has this": 1})

        def submit(job, chunk):
            future = (working if 0 in chunk.indices else waiting).submit(job, chunk)
            if 0 in chunk.indices:
                future.result()
            if 16 in chunk.indices:
                {"cluster": cluster, "client": client}[closed].close()
            return future

        results = solve_batch(PROBLEMS, executor=Hooked(submit), chunk_size=4)
    assert_same(results[:4], local[:4])
    assert (results.status[4:] == Status.NUMERICAL).all()
    assert "instance 4 failed with CancelledError" in caplog.text


def test_an_instance_that_kills_its_worker_costs_no_other(local, caplog):
    hooked = Hooked(lambda job, chunk: lost() if 9 in chunk.indices else settled(job, chunk))
    results = solve_batch(PROBLEMS, executor=hooked, chunk_size=8)
    others = np.arange(24) != 9
    assert_same(results[others], local[others])
    assert results[9].status is Status.NUMERICAL
    assert "instance 9 failed with ConnectionError" in caplog.text


def test_an_executor_that_breaks_down_keeps_its_answers(local):
    pool = ThreadPoolExecutor(1)

    def last_job(job, chunk):
        with pool:
            return pool.submit(job, chunk)

    results = solve_batch(PROBLEMS, executor=Hooked(last_job), chunk_size=8)
    assert_same(results[:8], local[:8])
    assert (results.status[8:] == Status.NUMERICAL).all()
    with pytest.raises(RuntimeError, match="shutdown"):
        solve_batch(PROBLEMS, executor=pool)


def test_ctrl_c_keeps_finished_chunks_and_cancels_the_rest(local):
    first, waiting = Future(), Future()

    def submit(job, chunk):
        if 0 in chunk.indices:
            return first
        if 8 in chunk.indices:
            return waiting
        first.set_result(local[:8])
        signal.raise_signal(signal.SIGINT)

    results = solve_batch(PROBLEMS, executor=Hooked(submit), chunk_size=8)
    assert_same(results[:8], local[:8])
    assert (results.status[8:] == Status.INTERRUPTED).all()
    assert waiting.cancelled()


def test_only_so_many_chunks_are_under_way(monkeypatch):
    monkeypatch.setattr(executor, "_MOST_PENDING", 2)
    with ThreadPoolExecutor(1) as pool:
        hooked = Hooked(pool.submit)
        stream = batch.stream(PROBLEMS, executor=hooked, chunk_size=1)
        assert max(len(hooked.chunks) - done for done, _ in enumerate(stream)) <= 2


def test_dask_neither_hashes_a_chunk_nor_takes_two_for_the_same(monkeypatch):
    tokenize = pytest.importorskip("dask.base").tokenize  # which names a job under the default, pure=True
    monkeypatch.setattr(Problem, "__reduce_ex__", lambda *_: pytest.fail("the data were read"))
    names = []
    hooked = Hooked(lambda job, chunk: names.append(tokenize(job, {}, chunk)) or settled(job, chunk))
    for _ in range(2):
        solve_batch(PROBLEMS[:1], executor=hooked)
    assert len(set(names)) == 2


def test_ctrl_c_ends_a_wait_that_no_signal_wakes():
    """As on Windows: `interrupt_main` only sets the flag that Python reads between two instructions."""

    def submit(_job, _chunk):
        threading.Timer(0.05, _thread.interrupt_main).start()
        return Future()

    assert solve_batch(PROBLEMS[:1], executor=Hooked(submit))[0].status is Status.INTERRUPTED


def test_a_jobs_own_timeout_is_not_taken_for_that_of_the_wait():
    future = Future()
    threading.Timer(0.15, future.set_exception, [TimeoutError("its own")]).start()
    with pytest.raises(TimeoutError, match="its own"):
        result_of(future)


def test_a_callback_cannot_be_shipped():
    with pytest.raises(ValueError, match="callback cannot be used with an executor"):
        solve_batch(PROBLEMS, executor=Hooked(settled), callback=print)
