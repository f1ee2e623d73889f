"""The checker against false claims, damaged files, and exact arithmetic."""

import decimal
import itertools
import struct
from decimal import Decimal

import numpy as np
import pytest

import jaxmp
from experiments.judges import mutations
from jaxmp import Linear, Problem, Product, checker
from jaxmp.checker import Kind
from tests.paths import FIXTURES, ROOT

STORED = FIXTURES / "certificate-1"
POOLING, PROOF = jaxmp.read(STORED / "pooling.json"), (STORED / "pooling.proof").read_bytes()
START = len(checker.MAGIC) + 44


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof"


def test_it_is_short():
    assert len((ROOT / "jaxmp" / "checker.py").read_text().splitlines()) < 1060


@pytest.mark.parametrize("name", ["pooling", "lifted", "shor", "formula"])
def test_version_1_of_the_format_is_still_read(name):
    problem = jaxmp.read(STORED / f"{name}.json")
    found = jaxmp.check(problem, STORED / f"{name}.proof")
    assert 0 < problem.sign * (found.value - found.bound) <= 1e-6 * max(abs(found.value), 1)


def test_no_mutation_establishes_a_false_claim(path):
    findings = [mutations.trial(seed, path)[1] for seed in range(70)]
    assert set(findings) == {"refused", "true"}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "no certificate"),
        (PROOF[:30], "cut off"),
        (PROOF[:-1], "cut off"),
        (PROOF + b"e", "has grown"),
        (PROOF[:200] + bytes([PROOF[200] ^ 1]) + PROOF[201:], "altered"),
        (PROOF.replace(b"\n\x01", b"\n\x02", 1), "format version 2"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_damaged_file_is_refused_before_any_step(data, cause, path):
    path.write_bytes(data)
    with pytest.raises(ValueError, match=f"the file: .*{cause}"):
        jaxmp.check(POOLING, path)


def test_a_huge_file_or_record_is_refused_without_being_read(path):
    with path.open("wb") as file:
        file.write(PROOF)
        file.truncate(2**24)
    with pytest.raises(ValueError, match="has grown"):
        jaxmp.check(POOLING, path)
    mutations.seal(path, struct.pack("<cII", b"b", 2**32 - 1, 2**32 - 1))
    with pytest.raises(ValueError, match="too large"):
        jaxmp.check(POOLING, path)


def test_fuzzed_bytes_are_refused_or_prove_the_truth(path):
    rng, accepted = np.random.default_rng(0), 0
    for _ in range(150):
        data = bytearray(PROOF[START:])
        for place in rng.integers(len(data), size=rng.integers(1, 4)):
            data[place : place + rng.choice([1, 1, 1, 0, 9])] = [
                rng.choice([0, 1, 127, 255, rng.integers(256)])
            ]
        mutations.seal(path, bytes(data))
        try:
            found = jaxmp.check(POOLING, path)
        except ValueError:
            continue
        accepted += 1
        assert found.value <= 750 + 1e-3 and found.bound >= 750
    assert 0 < accepted < 100


def test_the_first_step_to_fail_is_named(path):
    records = mutations.records_of(STORED / "pooling.proof")
    first = next(i for i, each in enumerate(records) if each.letter == b"e")
    mutations.write(path, [each for i, each in enumerate(records) if i >= first or each.letter != b"c"])
    with pytest.raises(ValueError, match=r"step \d+ \('e'\): its box is not shown to be empty"):
        jaxmp.check(POOLING, path)
    mutations.write(path, records[:-1])
    with pytest.raises(ValueError, match="do not cover the region"):
        jaxmp.check(POOLING, path)


def test_a_factor_that_may_be_negative_is_refused(path):
    problem = Problem(Product([[1, 0], [0, 1]], [0, 1]), bounds=(0, 1))
    jaxmp.solve(problem, certificate=path)
    with pytest.raises(ValueError, match="not shown to keep its sign"):
        jaxmp.check(problem.replace(bounds=(-0.5, 1)), path)


def forged(path, claim, columns, steps=b"spe"):
    """A proof in one variable by propagation. Each column is its kind, its operands and its reals."""
    kinds, operands, reals = zip(*columns, strict=True)
    wholes = [1, len(kinds), *kinds, *map(len, operands), *itertools.chain(*operands)]
    records = [(b"b", [], claim), (b"t", wholes, [*itertools.chain(*reals)])]
    records += [(bytes([letter]), [9] * (letter == ord("p")), []) for letter in b"p" + steps]
    mutations.write(path, [mutations.Record(a, np.array(b), np.array(c, float)) for a, b, c in records])
    return path


def row(*columns):
    return {"columns": list(columns), "weights": [1] * len(columns)}


def formula(nodes, *outputs):
    return {"kind": "function", "n": 1, "shape": [], "nodes": nodes, "outputs": [row(*outputs)]}


LOG, LINE = {"operation": "log", "u": row(1)}, {"kind": "linear", "c": [1]}


def test_a_column_of_the_certificate_cannot_restrict_the_domain(path):
    """With ln x among them, propagation would show x ≥ 0."""
    with pytest.raises(ValueError, match="may be undefined"):
        jaxmp.check(Problem(Linear([1]), bounds=(-1, 1)), forged(path, [-0.5], [(Kind.LOG, [1], [])]))


def test_a_factor_just_under_zero_counts_as_zero(path):
    problem = Problem(Product([[-1]], [1 - 1e-12]), bounds=(0, 1), integrality=1)
    columns = [(Kind.SUM, [0, 1], [1 - 1e-12, -1]), (Kind.LOG, [2], [])]
    with pytest.raises(ValueError, match="not shown to be empty"):
        jaxmp.check(problem, forged(path, [np.log(0.99), 1.0], columns))


def test_a_tiny_variable_does_not_excuse_a_negative_factor(path):
    problem = Problem(Product([[1e12]]), bounds=(-1e-10, 1e-10))
    with pytest.raises(ValueError, match="keep its sign"):
        jaxmp.check(problem, forged(path, [-np.inf], [(Kind.SUM, [1], [1e12]), (Kind.LOG, [2], [])], b"se"))


def test_a_point_at_which_a_formula_is_zero_over_zero_is_refused(path):
    ratio = {"operation": "quotient", "u": {"columns": [0, 1], "weights": [-1, 1]}, "v": row(2)}
    columns = [(Kind.LOG, [1], []), (Kind.SUM, [0, 1], [-1, 1]), (Kind.QUOTIENT, [3, 2], [])]
    document = {"objective": formula([LOG, ratio], 3), "bounds": [1, 2]}
    assert checker.check(document, forged(path, [-np.inf, 2.0], columns, b"se")).value > 1.44
    with pytest.raises(ValueError, match="undefined there"):
        checker.check(document, forged(path, [-np.inf, 1.0], columns, b"se"))


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("bounds", [(10, 20), (0.05, 0.1)])
def test_a_product_beyond_float64_is_rounded_outward(bounds, maximize, path):
    problem = Problem(Product([[1]], gamma=400), bounds=bounds, maximize=maximize)
    jaxmp.solve(problem, certificate=path)
    found = jaxmp.check(problem, path)
    lower, upper = (found.value, found.bound) if maximize else (found.bound, found.value)
    assert Decimal(lower) < Decimal(bounds[maximize]) ** 400 < Decimal(upper)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"objective": formula([LOG], 1)}, "nothing uses"),
        ({"objective": formula([LOG, {"operation": "exp", "u": row(1), "v": row(2)}], 3)}, "spare operand"),
        ({"objective": formula([LOG, {"operation": "xlogy", "u": row(), "v": row(2)}], 3)}, "not affine"),
        ({"objective": formula([], 1, 1)}, "repeats a column"),
        ({"objective": formula([], 0.5)}, "index"),
        ({"objective": LINE | {"r": -100}}, "unknown kind or key"),
        ({"constraints": [LINE | {"LB": 1}]}, "unknown kind or key"),
        ({"b_ub": [1]}, "without A_ub"),
        ({"integrality": 2}, "index"),
        ({"bounds": [[0]]}, "not pairs"),
    ],
)
def test_a_problem_that_could_be_read_in_two_ways_is_refused(changes, cause, path):
    with pytest.raises(ValueError, match=f"the problem: .*{cause}"):
        checker.check({"objective": LINE} | changes, forged(path, [-np.inf], [(Kind.LOG, [1], [])]))


def test_long_coefficients_count_toward_the_limit_of_size(path, monkeypatch):
    monkeypatch.setattr(checker, "MOST_NUMBERS", 250)
    chain = [(Kind.SUM, [j], [0.1]) for j in range(1, 50)]
    with pytest.raises(ValueError, match="too many terms"):
        checker.check({"objective": LINE}, forged(path, [-np.inf], chain, b"se"))


ATOMS = [(Kind.POWER, p) for p in (2, 3, 4, 1.5, 0.3, -1, -2, -0.5)] + [
    (kind, 1) for kind in (Kind.EXP, Kind.LOG, Kind.ENTROPY, Kind.ABS)
]


def exact_value(kind, p, t):
    """None outside the domain."""
    t, p = Decimal(t), Decimal(p)
    if (t <= 0 and (kind in (Kind.LOG, Kind.ENTROPY) or p % 1)) or (t == 0 and p < 0):
        return None
    functions = {Kind.EXP: t.exp, Kind.LOG: t.ln, Kind.ABS: t.copy_abs, Kind.ENTROPY: lambda: t * t.ln()}
    return functions.get(kind, lambda: t**p)()


@pytest.mark.parametrize(("kind", "p"), ATOMS)
def test_the_rules_for_an_atom_hold_in_high_precision(kind, p):
    rng, count, checked = np.random.default_rng([kind, int(10 * p) % 97]), 60, 0
    edges = np.sort(
        rng.choice([-np.inf, -30, -1, 0, 1e-9, 1, 7, np.inf], (2, count)) * rng.choice([1, 0.37], (2, count)),
        axis=0,
    )
    (a, b), exponents = rng.choice([-2.3, -1, 0, 1e-3, 1, 2.3], (2, count)), np.full(count, float(p))
    with np.errstate(all="ignore"), decimal.localcontext(prec=50):
        least, image = (
            checker.least(kind, exponents, a, b, edges),
            checker.image(kind, exponents, edges, edges),
        )
        stationary = np.nan_to_num(checker.CURVES[kind][1](-b / a, exponents))
        for i, t in itertools.product(range(count), [-200, -0.5, 0.01, 3, 200, None]):
            t = np.clip(np.clip(stationary[i] if t is None else t, *edges[:, i]), -300, 300)
            if edges[0, i] <= t <= edges[1, i] and (z := exact_value(kind, p, t)) is not None:
                near = np.nextafter(float(z), [[-np.inf], [np.inf]])
                back = checker.preimage(kind, exponents[:1], checker.outward(near), edges[:, [i]])
                assert least[i] <= Decimal(a[i]) * z + Decimal(b[i]) * Decimal(t)
                assert image[0, i] <= z <= image[1, i] and back[0, 0] <= t <= back[1, 0]
                checked += 1
    assert checked > 100


def test_the_least_eigenvalue_is_a_close_lower_bound():
    rng = np.random.default_rng(0)
    root = rng.integers(-9, 10, (20, 6, 5)).astype(float)  # so each matrix is exactly singular
    found = checker.least_eigenvalue(root @ root.mT - 3 * np.eye(6), np.zeros((6, 6)))
    assert (found <= -3).all() and (found > -3 - 1e-9).all()
