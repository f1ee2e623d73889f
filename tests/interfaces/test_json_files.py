"""The JSON format, and the storage that all formats share."""

import gzip
import json
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxmp
from jaxmp import Problem, Product, ProductConstraint, Quadratic, SumOfProducts
from jaxmp.interfaces.files import storage
from tests.paths import FIXTURES, SHARED

FULL = FIXTURES / "version-1-product.json"
SEEDED = settings(derandomize=True, database=None, deadline=None)
SMALL = Problem(Product([[1, 2]]))


def assert_identical(left, right):
    assert jax.tree.structure(left) == jax.tree.structure(right)
    for a, b in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
        assert (sp.issparse(a), a.shape) == (sp.issparse(b), b.shape)
        if sp.issparse(a):
            assert (a.indptr.tolist(), a.indices.tolist()) == (b.indptr.tolist(), b.indices.tolist())
            a, b = a.data, b.data
        assert a.tobytes() == b.tobytes()


def test_version_1_files_open():
    """Every later release must pass this with the fixtures as they are."""
    product = Problem(
        Product([[1, 2], [3, 1]], [1, -0.0], [1, 0.5]),
        A_ub=sp.csr_array([[0, -1], [2.5, 0]]),
        b_ub=[-2, np.inf],
        A_eq=[[1, 1]],
        b_eq=[3],
        bounds=[(0, None), (None, 4)],
        product_constraints=[
            ProductConstraint(Product(np.eye(2), 1, [1, 2]), 0.5, 60),
            ProductConstraint(Product(np.empty((0, 2)))),
        ],
        maximize=True,
        name="café",
        variables=["width", "höhe"],
    )
    total = Problem(SumOfProducts([[1, 2]], 3, [[4, 5]], 6, linear=[7, 8], constant=9), bounds=(-1, 1))
    quadratic = Problem(Quadratic([[1, 2], [3, 4]], [5, 6], 7))
    for kind, problem in {"product": product, "sum-of-products": total, "quadratic": quadratic}.items():
        assert_identical(jaxmp.read(FIXTURES / f"version-1-{kind}.json"), problem)


@pytest.mark.skipif(not SHARED.is_dir(), reason="the shared problems are not beside this checkout")
def test_shared_problems_round_trip(tmp_path):
    paths = [path for path in SHARED.glob("data/*/*.json") if path.name != "expected.json"]
    assert paths
    for path in paths:
        jaxmp.write(jaxmp.read(path), tmp_path / "copy.json")
        assert_identical(jaxmp.read(tmp_path / "copy.json"), jaxmp.read(path))


@st.composite
def problems(draw):
    n, p, m = draw(st.integers(1, 3)), draw(st.integers(0, 2)), draw(st.integers(0, 2))
    numbers = st.floats(allow_nan=False) | st.sampled_from([0.0, -0.0, np.inf, -np.inf])
    text = st.text(max_size=4) | st.sampled_from(["Infinity", "a\udc80", "\r\n\0\x1a"])

    def array(*shape):
        return draw(arrays(float, shape, elements=numbers))

    def matrix(rows):
        return sp.csr_array(array(rows, n)) if draw(st.booleans()) else array(rows, n)

    product = Product(matrix(p), array(p), array(p))
    total = SumOfProducts(matrix(p), array(p), matrix(p), array(p), linear=array(n), constant=array())
    return Problem(
        draw(st.sampled_from([product, total, Quadratic(matrix(n), array(n), array())])),
        A_ub=matrix(m),
        b_ub=array(m),
        A_eq=matrix(p),
        b_eq=array(p),
        bounds=array(n, 2),
        product_constraints=[ProductConstraint(product, array(), array()) for _ in range(m)],
        maximize=draw(st.booleans()),
        name=draw(st.none() | text),
        variables=draw(st.none() | st.lists(text, min_size=n, max_size=n)),
    )


@settings(SEEDED, max_examples=100)
@given(problems(), st.sampled_from(["p.json", "P.JSON.GZ"]))
def test_read_gives_back_every_bit(tmp_path_factory, problem, name):
    path = tmp_path_factory.getbasetemp() / name
    jaxmp.write(problem, path)
    assert_identical(jaxmp.read(path), problem)
    if name == "p.json":
        json.loads(path.read_bytes(), parse_constant=pytest.fail)  # other languages refuse Infinity


def test_large_sparse_problem_stays_small(tmp_path):
    problem = Problem(Quadratic(sp.coo_array(([0.0, -0.0, 2.0], ([0, 5, 9], [7, 5, 1])), (20_000, 20_000))))
    jaxmp.write(problem, tmp_path / "p.json")
    assert (tmp_path / "p.json").stat().st_size < 200_000
    assert_identical(jaxmp.read(tmp_path / "p.json"), problem)


def test_jax_leaves_can_be_written_but_not_tracers(tmp_path):
    jaxmp.write(jax.tree.map(jnp.asarray, SMALL), tmp_path / "p.json")
    assert_identical(jaxmp.read(tmp_path / "p.json"), SMALL)
    with pytest.raises(ValueError, match="tracers"):
        jax.eval_shape(lambda problem: jaxmp.write(problem, tmp_path / "p.json"), SMALL)


@pytest.mark.parametrize(
    ("problem", "name", "cause"),
    [
        (Problem(Product(np.ones((3, 1, 2)))), "p.json", "stack"),
        (Problem(Product([[1, np.nan]])), "p.json", "objective.C[0, 1] is NaN"),
        (Problem(Quadratic(sp.csr_array([[np.nan]]))), "p.json", "objective.Q.values[0] is NaN"),
        (Problem(Quadratic([[1]], r=np.nan)), "p.json", "objective.r is NaN"),
        (SMALL.objective, "p.json", "must be a Problem"),
        (SMALL, "p.txt", "must end in one of .json, .lp, .mps"),
        (SMALL, "p.lp", "hold no Product"),
        (Problem(Quadratic([[np.nan]])), "p.mps", "Q[0, 0] is nan"),
        (Problem(Quadratic([[1]]), bounds=(0, 1e25)), "p.lp", "x0 has the limit 1e+25"),
    ],
)
def test_write_refuses_before_touching_the_file(tmp_path, problem, name, cause):
    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match=re.escape(cause)):
        jaxmp.write(problem, tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "p.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*p\.json"):
        jaxmp.write(SMALL, tmp_path / "p.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and permissions")
def test_write_keeps_links_and_permissions(tmp_path):
    (tmp_path / "p.json").touch(0o600)
    (tmp_path / "link.json").symlink_to("p.json")
    jaxmp.write(SMALL, tmp_path / "link.json")
    assert_identical(jaxmp.read(tmp_path / "p.json"), SMALL)
    assert (tmp_path / "p.json").stat().st_mode & 0o777 == 0o600


def document(objective='"C": [[1, 2]]', rest=""):
    return f'{{"objective": {{"kind": "product", {objective}}}{rest and ", "}{rest}}}'


def sparse(shape="[2, 2]", rows="[0]", columns="[0]", values="[1]"):
    return document(f'"C": {{"shape": {shape}, "rows": {rows}, "columns": {columns}, "values": {values}}}')


BAD = [
    ("", "empty"),
    ("[1]", "must be an object"),
    ("{}", 'lacks the key "objective"'),
    ('{\n "objective": {\n  "kind" 1}}', "line 3, column 10"),
    (document()[:-1], "end of the file"),
    ('{"version": 4, "novelty": 1}', "version 4, which is too new"),
    (document(rest='"version": true'), "version must be a whole number"),
    (document(rest='"maximise": true'), 'unknown key "maximise" in the problem; did you mean "maximize"?'),
    (document(rest='"a_UB": []'), 'did you mean "A_ub"?'),
    (document('"C": [[1]], "gama": 1'), 'in objective; did you mean "gamma"?'),
    (document('"C": [[1]], "zzz": 1'), "use one of kind, C, d, gamma"),
    ('{"objective": {"kind": "quadratc"}}', 'did you mean "quadratic"?'),
    ('{"objective": {"Kind": "product"}}', 'did you mean "kind"?'),
    ('{"objective": {"C": [[1]]}}', 'lacks the key "kind"'),
    (document('"C": [[1]], "C": [[2]]'), '"C" appears twice'),
    (document('"C": [[1, true]]'), "objective.C[0][1] must be a number, but it is true"),
    (document('"C": [[1, "2"]]'), 'objective.C[0][1] must be a number, but it is "2"'),
    (document('"C": [[1, null]]'), "objective.C[0][1] must be a number, but it is null"),
    (document('"C": [[1, NaN]]'), "objective.C[0][1] must be a number, but it is NaN"),
    (document('"C": [[[1, 2]]]'), "objective.C[0][0] must be a number, but it is a list"),
    (document('"C": [[1, 2], [3]]'), "row 1 differs"),
    (document('"C": [[1]], "d": [1, 2]'), "objective.d must have 1 entries"),
    (document(rest='"bounds": [0, false]'), "bounds[1] must be a number or null"),
    (document(rest='"maximize": "false"'), "maximize must be"),
    (document(rest='"variables": ["x"]'), "2 names"),
    (document(rest='"A_ub": [[1, 1]]'), "without b_ub"),
    (document(rest='"product_constraints": [{"C": [[1, 1]], "ub": [1]}]'), "product_constraints[0].ub"),
    (sparse(rows="[2]"), "rows[0] must be a whole number from 0 to 1"),
    (sparse(columns="[0.5]"), "columns[0] must be a whole number"),
    (sparse(values="[1, 2]"), "equally many"),
    (sparse(rows="[1, 1]", columns="[0, 0]", values="[1, 2]"), "entry (1, 0) more than once"),
    (sparse(shape="[2]"), "shape must be two whole numbers"),
    (sparse(shape="[1e12, 2]"), "limit of 10,000,000"),
    ("[" * 1_000_000, "nesting is deeper than the limit"),
    (document(rest='\n"name": "café"').encode("cp1252"), "line 2: byte 0xE9 is not UTF-8"),
    (document().encode("utf-16")[:-1], "starts like UTF-16"),
    (gzip.compress(document().encode())[:-9], "gzip data is damaged"),
]


@pytest.mark.parametrize(("content", "cause"), BAD, ids=[cause for _, cause in BAD])
def test_bad_content_names_the_file_and_the_cause(tmp_path, content, cause):
    (tmp_path / "bad.json").write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(ValueError, match=rf"bad\.json: .*{re.escape(cause)}"):
        jaxmp.read(tmp_path / "bad.json")


def test_missing_file_and_unknown_extension(tmp_path):
    with pytest.raises(FileNotFoundError):
        jaxmp.read(tmp_path / "p.txt")
    (tmp_path / "p.txt").write_text(document())
    with pytest.raises(ValueError, match=r"must end in one of \.json, \.lp, \.mps"):
        jaxmp.read(tmp_path / "p.txt")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_size_limit_holds_after_decompression(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(storage, "MAX_BYTES", 2**20)
    (tmp_path / "p.json").write_bytes(pack(document().encode() + b" " * 2**20))
    with pytest.raises(ValueError, match="limit of 1 MiB"):
        jaxmp.read(tmp_path / "p.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(("extension", "pack"), [(".JSON", bytes), (".json.gz", gzip.compress)])
def test_files_as_people_save_them(tmp_path, encoding, extension, pack):
    path = tmp_path / f"mon modèle{extension}"
    path.write_bytes(pack(FULL.read_text("utf-8").replace("\n", "\r\n").encode(encoding)))
    assert_identical(jaxmp.read(str(path)), jaxmp.read(FULL))


def slots(node):
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from slots(node[key])


def read_or_refuse(path, content):
    path.write_bytes(content)
    try:
        problem = jaxmp.read(path)
    except ValueError as error:
        assert str(error).startswith(f"{path}: ")
        return
    jaxmp.write(problem, path)
    assert_identical(jaxmp.read(path), problem)


VALUES = st.recursive(
    st.sampled_from([None, True, -1, 0, 1, 2, 0.5, 1e300, 10**400, np.inf, np.nan, "", "product"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["C", "kind", "shape", "rows", "ub"]), inner, max_size=2)
    ),
    max_leaves=5,
)


@settings(SEEDED, max_examples=600)
@given(st.sampled_from(sorted(FIXTURES.glob("version-*.json"))), st.data())
def test_fuzzed_structure_is_read_or_refused(tmp_path_factory, source, data):
    fields = json.loads(source.read_bytes())
    for _ in range(data.draw(st.integers(1, 2))):
        node, key = data.draw(st.sampled_from(list(slots(fields))))
        node[key] = data.draw(VALUES)
        if data.draw(st.integers(0, 4)) == 4:
            del node[key]
    read_or_refuse(tmp_path_factory.getbasetemp() / "fuzz.json", json.dumps(fields).encode())


@settings(SEEDED, max_examples=300)
@given(st.integers(0, FULL.stat().st_size), st.integers(0, 3), st.binary(max_size=3))
def test_fuzzed_bytes_are_read_or_refused(tmp_path_factory, start, length, noise):
    content = FULL.read_bytes()
    path = tmp_path_factory.getbasetemp() / "fuzz.json"
    read_or_refuse(path, content[:start] + noise + content[start + length :])


def test_version_2_is_kept_exactly_and_written_only_if_needed(tmp_path):
    linear = jaxmp.Problem(jaxmp.Linear([1, -0.0], 3), bounds=(-1, 1))
    limits = [
        jaxmp.QuadraticConstraint(jaxmp.Quadratic(sp.csr_array([[0, 0.1], [0, 0]]), [1, 2], 3), ub=0.2),
        jaxmp.QuadraticConstraint(jaxmp.SumOfProducts([1, 0], 1, [0, 1], 2), lb=1),
        jaxmp.QuadraticConstraint(jaxmp.Linear([1, 1]), 0, 0),
    ]
    old = linear.replace(objective=jaxmp.Quadratic(np.eye(2)), integrality=0)
    full = linear.replace(quadratic_constraints=limits, integrality=[0, 1])
    for problem in (old, linear, old.replace(integrality=1), old.replace(quadratic_constraints=limits), full):
        jaxmp.write(problem, path := tmp_path / "model.json")
        assert json.loads(path.read_text())["version"] == (1 if problem is old else 2)
        assert_identical(jaxmp.read(path), problem)
    assert_identical(jaxmp.read(FIXTURES / "version-2.json"), full)


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ('"integrality": [0, 0.5]', r"integrality\[1\] must be 0"),
        ('"integrality": true', "integrality must be a number"),
        ('"quadratic_constraints": [{"C": [1, 1]}]', r"quadratic_constraints\[0\] lacks the key .kind"),
        ('"quadratic_constraints": [{"kind": "product", "C": [1, 1]}]', "list it under product_constraints"),
        ('"quadratic_constraints": [{"kind": "linear", "c": [1, 1], "up": 1}]', 'unknown key "up"'),
    ],
)
def test_slips_in_version_2_are_named(tmp_path, rest, cause):
    (path := tmp_path / "model.json").write_text(
        f'{{"objective": {{"kind": "linear", "c": [1, 1]}}, {rest}}}'
    )
    with pytest.raises(ValueError, match=cause):
        jaxmp.read(path)
