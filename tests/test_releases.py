"""What each release stored still opens, and a program written against the first still runs.

The fixtures are those releases' own output. If a test here fails, mend the package and not them.
The one exception is a message that is reworded on purpose: change its text in `expected.json`.
"""

import json
import pickle
import runpy
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmp
from jaxmp.interfaces.cli import main
from tests.paths import FIXTURES

PROGRAM = runpy.run_path(str(FIXTURES / "release-0b951d9" / "program.py"))


class Release:
    def __init__(self, commit):
        self.folder = FIXTURES / f"release-{commit}"
        self.expected = json.loads((self.folder / "expected.json").read_text())
        maker = runpy.run_path(str(self.folder / "make.py"))
        self.describe, self.files = maker["describe"], maker["FILES"]

    def unpickled(self, group):
        return pickle.loads((self.folder / f"{group}.pickle").read_bytes())


@pytest.fixture(scope="module", params=["0b951d9", "a1dda43"])
def release(request):
    return Release(request.param)


@pytest.mark.parametrize("group", ["problems", "results"])
def test_pickles_keep_every_field(release, group):
    stored, describe, expected = release.unpickled(group), release.describe, release.expected[group]
    assert {name: describe(item) for name, item in stored.items()} == expected
    for name, item in stored.items():
        assert describe(jax.tree.map(lambda leaf: leaf, item)) == expected[name]
        assert describe(pickle.loads(pickle.dumps(item))) == expected[name]
        assert repr(item).startswith(("Problem(", "Result("))


def test_the_pickled_results_have_every_status(release):
    singles = [result for result in release.unpickled("results").values() if not np.ndim(result.status)]
    assert {result.status.name for result in singles} == set(jaxmp.Status.__members__)


def test_a_pickled_batch_can_be_taken_apart(release):
    batch = release.unpickled("results")["mixed-batch"]
    statuses = ["OPTIMAL", "OPTIMAL", "INFEASIBLE", "UNBOUNDED", "INVALID"]
    assert [result.status.name for result in batch] == statuses
    assert [len(result.x) for result in batch] == [2, 4, 2, 2, 2]
    assert batch[~batch.success].message == release.expected["results"]["mixed-batch"]["message"][2:]


def test_a_pickled_problem_has_the_answer_that_it_had(release):
    results = release.unpickled("results")
    for name, problem in release.unpickled("problems").items():
        then, now = results[name], (jaxmp.solve_batch if name == "stacked" else jaxmp.solve)(problem)
        np.testing.assert_array_equal(now.status, then.status)
        if np.all(then.success):
            np.testing.assert_allclose(now.fun, then.fun, rtol=2e-6)
        assert jax.tree.structure(now) == jax.tree.structure(then)


def test_json_files_keep_every_field(release):
    for name, file in release.files.items():
        assert release.describe(jaxmp.read(release.folder / file)) == release.expected["problems"][name]


def test_a_results_log_can_be_resumed(release, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(release.folder, tmp_path / "run"))
    shutil.copy("product.json", "missing.json")
    log = Path("results.jsonl")
    before = {json.loads(line)["file"]: line for line in log.read_text().splitlines()}
    assert json.loads(before.pop("missing.json"))["status"] == "invalid"

    files = [*before, "missing.json", "constrained.json"]
    status = main(["solve", *files, "--json", "--output", str(log), "--resume"])

    assert status == 1  # the log's time limit is an answer, and counts
    added = capsys.readouterr().out.splitlines()
    lines = log.read_text().splitlines()
    assert lines[: len(before)] == list(before.values())
    assert sorted(lines[len(before) :]) == sorted(added)
    retried, new = map(json.loads, added)
    assert (retried["file"], new["file"]) == ("missing.json", "constrained.json")
    then = json.loads(before["product.json"])
    assert set(then) <= set(retried) and set(then["stats"]) <= set(retried["stats"])
    assert retried["fun"] == pytest.approx(then["fun"])


@pytest.mark.parametrize("part", PROGRAM["PARTS"], ids=lambda part: part.__name__)
def test_a_program_written_against_the_release_runs(part, tmp_path, monkeypatch, best_first_only):
    """Each of its jitted functions would compile a first stage, which runtime/test_on_device.py tests."""
    monkeypatch.chdir(tmp_path)
    part()
