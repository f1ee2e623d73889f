"""LP and MPS files: each is read as written, or refused with the cause."""

import gzip
import json
import re

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmp
from tests.paths import FIXTURES, SHARED

INF = np.inf

LP = r"""\ One model, in both formats; coût
Maximize
 obj: x - 2 été + 5 + [ 2 x^2 + 6 x * été ] / 2
Subject To
 c: x + 2 été <= 4
 g: x - z >= -1
 e: été + z = 3
Bounds
 x <= 3
 -inf <= été <= 7
 z free
End
"""
MPS = """* One model, in both formats; coût
NAME demo
OBJSENSE
    MAX
ROWS
 N obj
 L c
 G g
 E e
COLUMNS
 x obj 1 c 1
 x g 1
 été obj -2 c 2
 été e 1
 z g -1 e 1
RHS
 rhs c 4 g -1
 rhs e 3 obj -5
BOUNDS
 UP b x 3
 MI b été
 UP b été 7
 FR b z
QUADOBJ
 x x 2
 x été 3
ENDATA
"""
MODEL = {
    "variables": ("x", "été", "z"),
    "maximize": True,
    "Q": [[2, 3, 0], [3, 0, 0], [0, 0, 0]],
    "q": [1, -2, 0],
    "r": 5,
    "A_ub": [[1, 2, 0], [-1, 0, 1]],
    "b_ub": [4, 1],
    "A_eq": [[0, 1, 1]],
    "b_eq": [3],
    "bounds": [[0, 3], [-INF, 7], [-INF, INF]],
}


def contents(problem):
    fields = vars(problem) | {name: getattr(problem.objective, name) for name in "Qqr"}
    assert all(sp.issparse(fields[key]) for key in ("Q", "A_ub", "A_eq"))
    dense = {key: fields[key].toarray() if sp.issparse(fields[key]) else fields[key] for key in MODEL}
    return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in dense.items()}


@pytest.fixture
def read(tmp_path):
    """Reads LP or MPS with one piece of text replaced."""

    def read(text, old="", new=""):
        assert old in text
        path = tmp_path / ("model.mps" if "COLUMNS" in text else "model.lp")
        path.write_text(text.replace(old, new), "utf-8")
        return jaxmp.read(path)

    return read


def label(value):
    return {LP: "lp", MPS: "mps"}.get(value, value[:30]) if isinstance(value, str) else ""


@pytest.mark.parametrize(
    ("text", "old", "new", "changes"),
    [
        (LP, "", "", {}),
        (LP, "Maximize", "MINIMISE", {"maximize": False}),
        (LP, " ", "\N{NO-BREAK SPACE}", {}),
        (LP, "x + 2 été <=", "x + été + été <=", {}),
        (LP, "[ 2 x^2 + 6 x * été ] / 2", "[ x^2 + x * été + 2 été * x ]", {}),
        (LP, " + [ 2 x^2 + 6 x * été ] / 2", "", {"Q": [[0] * 3] * 3}),
        (LP, "été", "flow[a-1,2][3]", {"variables": ("x", "flow[a-1,2][3]", "z")}),
        (LP, "été", "inflow(1)", {"variables": ("x", "inflow(1)", "z")}),
        (LP, "obj: x - 2", "obj: 1e25 x - 1e-30", {"q": [1e25, -1e-30, 0]}),
        (LP, "c: x + 2", "c: 2e-12 x + 1e25", {"A_ub": [[2e-12, 1e25, 0], [-1, 0, 1]]}),
        (LP, "2 x^2", "1e-11 x^2", {"Q": [[1e-11, 3, 0], [3, 0, 0], [0, 0, 0]]}),
        (LP, "<= 4", "<= 1e30", {"A_ub": [[-1, 0, 1]], "b_ub": [1]}),
        (LP, "x <= 3", "4 <= x <= 3", {"bounds": [[4, 3], [-INF, 7], [-INF, INF]]}),
        (LP, "End", "General\nBinary\nEnd\n\\ a remark", {}),
        (LP, "Maximize", "max", {}),
        (LP, "Subject To", "such  that", {}),
        (LP, "Subject To\n", "S.T. ", {}),
        (LP, "Bounds", "st\nbound\nBOUNDS", {}),
        (LP, "End", "semi-continuous\nSOS\nend", {}),
        (LP, "x - z >= -1", "x\n-\n1\nz\n>=\n-\n1", {}),
        (LP, " c:", " end\n :", {}),
        (LP, " c:", " 1e+3:", {}),
        (LP, "<= 4", "=< 4", {}),
        (LP, "<= 4", "<4", {}),
        (LP, ">= -1", "=> + - 1", {}),
        (LP, "= 3\nB", "== 3.\nB", {}),
        (LP, "x + 2 été <=", "1x--.2e1*été<=", {}),
        (LP, "2 x^2 + 6 x * été", "2x ^ 2.0+6*x*été", {}),
        (LP, "+ [ 2 x^2 + 6", "- [ ] - [ - 2 x * x - 6", {}),
        (LP, "été", "e1", {"variables": ("x", "e1", "z")}),
        (LP, "été", "min", {"variables": ("x", "min", "z")}),
        (LP, "-inf <= été <= 7", "7 >= été >= -INFINITY", {}),
        (LP, "x <= 3", "x >= 1e30\n x = 3\n 0 <= x", {}),
        (LP, "3\n -inf <= été <= 7\n z free", "3 -inf <= été <= 7 z free", {}),
        (LP, "4\n g:", "4 g:", {}),
        (LP, "x - z >= -1", "2 + x - z + 3 >= 4", {}),
        (LP, "x - z", "x - z" + " + x - x" * 20, {}),
        (LP, "x - z", "x - z + [ x * z - z * x ]", {}),
        (LP, "c: x", "c: -inf <= x", {}),
        (LP, "c: x", "c: 1 <= 1 + x", {"A_ub": [[1, 2, 0], [-1, -2, 0], [-1, 0, 1]], "b_ub": [3, 0, 1]}),
        (
            LP,
            "c: x",
            "0 <= 3\n >= -2\n x",
            {"A_ub": [[0] * 3, [0] * 3, *MODEL["A_ub"]], "b_ub": [3, 2, 4, 1]},
        ),
        (LP, "x - z", "x - 1e-300 z", {"A_ub": [[1, 2, 0], [-1, 0, 1e-300]]}),
        (LP, "6 x", "2e-16 x", {"Q": [[2, 1e-16, 0], [1e-16, 0, 0], [0, 0, 0]]}),
        (MPS, "", "", {}),
        (MPS, " L c", " N other\n L c", {}),
        (MPS, "FR b z", "FR z 0", {}),
        (MPS, "QUADOBJ", "ENDATA\nQUADOBJ", {}),
        (MPS, "QUADOBJ", "ENDATA\nNAME demo\nQMATRIX\n été x 3", {}),
        (MPS, "QUADOBJ", f"QMATRIX\n été x {3 + 2**-51!r}", {}),
        (MPS, "x g 1", "x g 1e-16", {"A_ub": [[1, 2, 0], [-1e-16, 0, 1]]}),
        (MPS, "x x 2", "x x 1e-300", {"Q": [[1e-300, 3, 0], [3, 0, 0], [0, 0, 0]]}),
        (MPS, " z g -1 e 1\n", "", {"A_ub": [[1, 2, 0], [-1, 0, 0]], "A_eq": [[0, 1, 0]]}),
        (MPS, "OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE", {}),
        (MPS, "OBJSENSE\n    MAX", "objsense\nmaximise", {}),
        (MPS, "OBJSENSE\n    MAX\n", "", {"maximize": False}),
        (MPS, "OBJSENSE\n    MAX", "*SENSE:Maximize", {}),
        (MPS, "x g 1", "x g 1 $ a remark\n  * another", {}),
        (MPS, "\n ", "\n", {}),
        (MPS, "\n", "\n\n\t", {}),
        (MPS, "rhs", "RHS", {}),
        (MPS, " rhs", "", {}),
        (MPS, " b ", " ", {}),
        (MPS, "été", "RANGES", {"variables": ("x", "RANGES", "z")}),
        (MPS, "FR b z", "FR b z 0", {}),
        (MPS, "c 4", "c 0.4D+1", {}),
        (MPS, " x g 1\n été obj -2 c 2\n", " été obj -2 c 2\n x g 1\n", {}),
        (MPS, "ROWS\n", "OBJNAME obj\nROWS\n N other\n", {}),
        (MPS, "QUADOBJ", "QMATRIX\n été x 3", {}),
        (MPS, "QUADOBJ", "QSECTION obj", {}),
        (MPS, " x été 3", " été x 3", {}),
        (MPS, "x obj 1 c 1", "x obj 1e-30 c 1e25", {"q": [1e-30, -2, 0], "A_ub": [[1e25, 2, 0], [-1, 0, 1]]}),
        (MPS, "UP b x 3", "UP b x 1e30", {"bounds": [[0, INF], [-INF, 7], [-INF, INF]]}),
        (MPS, "été 7", "été -7", {"bounds": [[0, 3], [-INF, -7], [-INF, INF]]}),
    ],
    ids=label,
)
def test_read_as_written(read, text, old, new, changes):
    assert contents(read(text, old, new)) == MODEL | changes


@pytest.mark.parametrize(("width", "limits"), [(2, [5, -3]), (-2, [3, -1])])
def test_ranges(read, width, limits):
    problem = read(MPS, "BOUNDS", f"RANGES\n r c {width} g {width}\n r e {width}\nBOUNDS")
    rows = [[1, 2, 0], [-1, -2, 0], [1, 0, -1], [-1, 0, 1], [0, 1, 1], [0, -1, -1]]
    assert contents(problem) == MODEL | {"A_ub": rows, "b_ub": [4, -2, 1, 1, *limits], "A_eq": [], "b_eq": []}


@pytest.mark.parametrize("heading", ["QUADOBJ", "QMATRIX"])
def test_a_column_that_only_the_quadratic_section_names(read, heading):
    model = contents(read(MPS, "QUADOBJ\n x x 2\n x été 3", f"{heading}\n w w 4"))
    assert (model["variables"], model["bounds"][3]) == (("x", "été", "z", "w"), [0, INF])
    assert model["Q"] == np.diag([0, 0, 0, 4]).tolist()


def test_a_set_with_a_space_makes_no_new_column(read):
    problem = read(
        "ROWS\n N  cost\nCOLUMNS\n    1         cost                1.\nBOUNDS\n FR my set    1\nENDATA"
    )
    assert (problem.variables, problem.bounds.tolist()) == (("1",), [[-INF, INF]])


@pytest.mark.parametrize(
    ("name", "Q"),
    [
        ("bounds-on-one-line.lp", [[0, 1], [1, 0]]),
        ("rounding-noise-in-q.lp", [[-2, 1.65e-16, 0], [1.65e-16, 2, -5.5e-17], [0, -5.5e-17, 2]]),
        ("pyomo-quadratic-only-column.mps", [[0, 0, 1], [0, 0, 0], [1, 0, 0]]),
        ("quadobj-after-endata.mps", [[2, 0], [0, 2]]),
    ],
)
def test_files_as_tools_write_them(name, Q):
    assert contents(jaxmp.read(FIXTURES / "faults" / name))["Q"] == Q


def test_fixed_mps_with_spaces_in_names(read):
    problem = read(
        "NAME          my model\nROWS\n N  cost\n L  row 1\nCOLUMNS\n"
        "    col a     cost                1.   row 1               2.\n"
        "RHS\n              row 1               4.\nBOUNDS\n UP           col a               9.\nENDATA"
    )
    assert (problem.name, problem.variables) == ("my model", ("col a",))
    assert [contents(problem)[key] for key in ("A_ub", "b_ub", "bounds")] == [[[2]], [4], [[0, 9]]]


@pytest.mark.parametrize(
    ("text", "old", "new", "cause"),
    [
        (LP, LP, "\\ nothing", "only comments"),
        (LP, LP, "Minimize\nEnd", "no variables"),
        (LP, LP, "Dear reader,", "line 1: expected a section keyword"),
        (LP, "End\n", "", "expected `end`"),
        (LP, "End", "End\n z <= 1", "line 13: expected end of file"),
        (LP, "End", "End\nEnd", "line 13: expected end of file"),
        (LP, "Bounds", "Minimize\nBounds", "line 8: the objective is given twice"),
        (LP, "\nSubject", " Subject", "line 3: expected `+` or `-`, but found 'Subject'"),
        (LP, "\nSubject To", " st", "a section keyword must start its line"),
        (LP, "x - z", "x * z", "quadratic terms must be inside"),
        (LP, "x - z", "x - 2 * 3", "line 6: expected a variable after `*`"),
        (LP, "x - z", "x -", "line 6: expected a number, a variable or `[`, but found '>='"),
        (LP, "+ [", "+ 2 [", "a coefficient must be inside the brackets"),
        (LP, "x^2", "x^3", "line 3: expected 2 after `^`"),
        (LP, "x^2", "x", "linear terms belong outside"),
        (LP, "/ 2", "/ 4", "line 3: expected 2 after `/`"),
        (LP, "] / 2", "", "line 4: expected `+`, `-` or `]`, but found 'Subject'"),
        (LP, ">= -1", ">= 2 z", "line 6: expected a new line, but found 'z'"),
        (LP, ">= -1", ">= z", "line 6: expected a number, but found 'z'"),
        (LP, "g: x", "g: 3 <= x", "line 6: with a limit on each side"),
        (LP, "c: x", "c: 1 <= 2\n x", "line 5: this may be a whole row or the start of a ranged one"),
        (LP, "x <= 3", "0 = x = 3", "line 9: with a limit on each side"),
        (LP, "x <= 3", "x <= 3 z", "line 10: expected `free` or a comparison"),
        (LP, "x <= 3", "x >= inf\n x <= 3", "line 9: x cannot reach its lower limit"),
        (LP, "x - z", "1e308 x + 1e308 x", "line 6: the terms add up"),
        (LP, "x - z", "x - \x01z", "line 6: expected a number, a variable or `[`"),
        (LP, "g: x - z >= -1", "g: S2:: x:1 z:1", "line 6: two members have the weight 1"),
        (LP, "x - z", "x z", "line 6: expected `+` or `-`"),
        (LP, "x - z", "x - 1e-999 z", "line 6: 1e-999 is outside the range"),
        (LP, "obj: x", "obj: 1e999 x", "line 3: 1e999 is outside the range"),
        (LP, "+ 5", "+ 5,5", "line 3: ',5' would be read as a variable"),
        (LP, "+ 5", "+ NaN", "'NaN' would be read as a variable"),
        (LP, "x - z", "2(x - z)", "line 6: '(x' would be read as a variable"),
        (LP, "x - z", "x/2 - z", "'x/2' would be read as a variable"),
        (LP, "x - z", "x² - z", "'x²' would be read as a variable"),
        (LP, "x - z", "x - z\N{ZERO WIDTH SPACE}", "would be read as a variable"),
        (LP, ">= -1", ">= 1e30", "line 6: g cannot reach its lower limit"),
        (LP, "End", "SOS\n S3:: x:1\nEnd", "must be S1 or S2, but it is 'S3'"),
        (LP, "End", "SOS\n pick: S1:: x:1 x:2\nEnd", "line 13: x is in the set twice"),
        (LP, "End", "SOS\n pick: S1:: x:1 z\nEnd", "line 13: expected a member"),
        (LP, "x - z", "z = 1 -> x", "line 6: z switches a row, so it must be binary"),
        (LP, "x - z", "z = 2 -> x", "line 6: the condition before `->` must compare with 0 or 1"),
        (LP, "x - z", "z >= 1 -> x", "line 6: before `->` there must be one condition"),
        (MPS, MPS, "Dear reader,", "line 1: 'Dear' is not a section"),
        (MPS, MPS, "ENDATA", "no variables"),
        (MPS, "ENDATA\n", "", "without ENDATA"),
        (MPS, "BOUNDS", "ENDATA\nBOUNDS", "line 20: there is more text after ENDATA"),
        (MPS, "ENDATA", "ENDATA\nNAME next\nROWS", "line 29: there is more text after ENDATA"),
        (MPS, "ENDATA", "ENDATA\n z z 1\nENDATA", "line 28: there is more text after ENDATA"),
        (MPS, "ENDATA", "ENDATA\nQUADOBJ\nENDATA", "line 28: the quadratic objective is given twice"),
        (MPS, "ENDATA", "ENDATA\nNAME demo", "without ENDATA"),
        (MPS, "UP b x 3", "UP b x 3\n UP b 3", "line 21: the column 'b' is not declared"),
        (MPS, "FR b z", "FR b z z", "line 23: expected a number"),
        (MPS, "RHS\n rhs c 4", "RANGES\n c 1\nRHS\n rhs c inf", "line 17: a row with an infinite"),
        (MPS, "QUADOBJ", "QCMATRIX", "line 25: the heading QCMATRIX must name its row"),
        (MPS, "BOUNDS", "BONDS", "line 19: 'BONDS' is not a section"),
        (MPS, "MAX", "BIG", "line 4: OBJSENSE must be MIN or MAX"),
        (MPS, "    MAX\n", "", "OBJSENSE has no value"),
        (MPS, "ROWS", "OBJSENSE MIN\nROWS", "OBJSENSE is given twice"),
        (MPS, "ROWS", "OBJNAME profit\nROWS", "no N row has that name"),
        (MPS, " G g", " G c", "line 8: row c is given twice"),
        (MPS, " G g", " X g", "line 8: a line of ROWS"),
        (MPS, "x g 1", "x c 1", "line 12: the entry of x in row c is given twice"),
        (MPS, "x g 1", "x h 1", "line 12: the row 'h' is not declared"),
        (MPS, "x g 1", "x g 1 e", "line 12: a line of COLUMNS"),
        (MPS, "x g 1", "x g 1,5", "line 12: expected a number, but found '1,5'"),
        (MPS, "x g 1", "x g nan", "expected a number"),
        (MPS, "x g 1", "x g inf", "must be finite"),
        (MPS, "x x 2", "x x 1e-999", "outside the range"),
        (MPS, "rhs e 3", "rhs c 3", "line 18: the RHS value of c is given twice"),
        (MPS, "rhs e 3", "other e 3", "line 18: RHS has two sets"),
        (MPS, "rhs e 3", "rhs e 1e30", "line 18: e cannot reach"),
        (MPS, "UP b x 3", "LO b x 1e30", "line 20: x cannot reach"),
        (MPS, "BOUNDS", "RANGES\n r obj 1\nBOUNDS", "cannot have a range"),
        (MPS, "UP b x 3", "UP b x -3", "line 20: x has a negative upper bound and no lower one"),
        (MPS, "UP b x 3", "UP b z 3", "line 23: the upper bound of z is given twice"),
        (MPS, "UP b x 3", "XX b x 3", "bound type 'XX'"),
        (MPS, "UP b x 3", "SC b x 0", "solvers read an SC bound of 0 differently"),
        (MPS, "x x 2", "x été 3", "is given twice"),
        (MPS, "x x 2", "été x 3", "QUADOBJ takes one triangle"),
        (MPS, "QUADOBJ", "QMATRIX", "line 26: QMATRIX must be symmetric"),
        (MPS, " x été 3", "QMATRIX", "the quadratic objective is given twice"),
        (MPS, "QUADOBJ", "SOS\n S1 pick\n unknown 1\nQUADOBJ", "a line of SOS must be"),
        (MPS, "QUADOBJ", "INDICATORS\n IF c x 2\nQUADOBJ", "a line of INDICATORS must be"),
    ],
    ids=label,
)
def test_refused_with_the_cause(read, text, old, new, cause):
    with pytest.raises(ValueError, match=rf"model\.(lp|mps): .*{re.escape(cause)}") as caught:
        read(text, old, new)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("text", "extension"), [(LP, ".LP"), (MPS, ".Mps")], ids=label)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(("newline", "zipped"), [("\r\n", False), ("\r", True)])
def test_files_as_people_save_them(tmp_path, text, extension, encoding, newline, zipped):
    data = text.replace("\n", newline).encode(encoding)
    path = tmp_path / f"mon modèle{extension}{'.GZ' * zipped}"
    path.write_bytes(gzip.compress(data) if zipped else data)
    assert contents(jaxmp.read(path)) == MODEL


@pytest.mark.parametrize(("text", "name"), [(LP, "p.lp"), (MPS, "p.mps")], ids=label)
def test_a_code_page_is_never_guessed(tmp_path, text, name):
    path = tmp_path / name
    path.write_text(text, "latin-1")
    with pytest.raises(ValueError, match=r"line \d+: byte 0xE9 is not UTF-8"):
        jaxmp.read(path)
    path.write_text(text.replace("été", "y"), "latin-1")  # an accent remains, in a comment
    assert jaxmp.read(path).variables == ("x", "y", "z")
    path.write_text(f"{text[0]}ENCODING=ISO-8859-1\n{text}", "latin-1")
    assert contents(jaxmp.read(path)) == MODEL


@settings(derandomize=True, database=None, deadline=None, max_examples=600)
@given(st.sampled_from([(LP, "fuzz.lp"), (MPS, "fuzz.mps")]), st.data())
def test_fuzzed_models_are_read_or_refused(tmp_path_factory, source, data):
    words = re.split(r"(\s+)", source[0])
    for _ in range(data.draw(st.integers(1, 3))):
        spare = st.sampled_from([*words, "", "1e30", "-inf", "1e308", "[", ":", "'MARKER'", "RANGES"])
        words[data.draw(st.integers(0, len(words) - 1))] = data.draw(spare)
    path = tmp_path_factory.getbasetemp() / source[1]
    path.write_text("".join(words), "utf-8")
    try:
        model = contents(jaxmp.read(path))
    except ValueError as error:
        place = re.fullmatch(rf"{re.escape(str(path))}: line (\d+): .+", str(error))
        assert place and 1 <= int(place[1]) <= "".join(words).count("\n") + 1
    else:
        assert all(np.isfinite(model[key]).all() for key in ("Q", "q", "r", "A_ub", "b_ub", "A_eq", "b_eq"))


@pytest.mark.skipif(not SHARED.is_dir(), reason="the shared problems are not beside this checkout")
def test_shared_model_files():
    folder = SHARED / "data" / "model-files"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        problem = jaxmp.read(folder / name)
        assert bool(problem.integrality or problem.quadratic_constraints) == (expected["status"] == "refused")


@pytest.mark.parametrize(
    ("text", "old", "new", "integers", "x_bounds"),
    [
        (LP, "End", "General\n z x\nEnd", (1, 0, 1), [0, 3]),
        (LP, "End", "Binary\n x\nEnd", (1, 0, 0), [0, 1]),
        (LP, "Bounds\n x <= 3", "bin x\nBounds\n x = 1", (1, 0, 0), [1, 1]),
        (MPS, "UP b x 3", "UI b x 3", (1, 0, 0), [0, 3]),
        (MPS, "UP b x 3", "LI b x -2", (1, 0, 0), [-2, INF]),
        (MPS, "UP b x 3", "BV b x", (1, 0, 0), [0, 1]),
        (MPS, "UP b x 3", "FX b x 0\n BV b x", (1, 0, 0), [0, 0]),
        (LP, "End", "Binary\n x\nint\n z\nEnd", (1, 0, 1), [0, 1]),
        (MPS, " z g", " m 'MARKER' 'INTORG'\n z g", (0, 0, 1), [0, 3]),
        (MPS.replace(" UP b x 3\n", ""), "COLUMNS", "COLUMNS\n m 'MARKER' 'INTORG'", (1, 1, 1), [0, 1]),
        (MPS.replace("UP b x", "LO b x"), "COLUMNS", "COLUMNS\n m 'MARKER' 'INTORG'", (1, 1, 1), [3, INF]),
    ],
    ids=label,
)
def test_integer_variables(read, text, old, new, integers, x_bounds):
    problem = read(text, old, new)
    assert problem.integrality == integers and problem.bounds.tolist() == [x_bounds, *MODEL["bounds"][1:]]


@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        (LP, "x - z >= -1", "x - z + 2 + [ x^2 + 3 x * z ] >= 1"),
        (MPS, "ENDATA", "QCMATRIX g\n x x 1\n x z 1.5\n z x 1.5\nENDATA"),
        (MPS, "ENDATA", "QSECTION g\n x x 2\n x z 3\nENDATA"),
    ],
    ids=label,
)
def test_quadratic_rows(read, text, old, new):
    problem = read(text, old, new)
    [limit] = problem.quadratic_constraints
    f = limit.function
    assert f.Q.toarray().tolist() == [[2, 0, 3], [0, 0, 0], [3, 0, 0]] and f.q.tolist() == [1, 0, -1]
    assert (limit.lb - f.r, limit.ub, problem.b_ub.tolist()) == (-1, INF, [4])


EPIGRAPH = (
    "min\n 2 v + y\nst\n q: 4 v + x + [ x * y ] >= 2\n x + y >= 1\nbounds\n v free\n x <= 3\n y <= 3\nend"
)


@pytest.mark.parametrize(
    ("old", "new", "is_folded", "optimum"),
    [
        ("", "", True, -2),
        (">= 2", "= 2", True, -2),
        ("min\n 2 v + y", "max\n -2 v - y + 1", True, 3),
        (">= 2", "<= 2", False, None),
        ("v free", "v >= 0.25", False, 0.5),
        ("x + y >= 1", "x + y + v >= 3", False, -2),
        ("end", "general v\nend", False, -5 / 3),
    ],
)
def test_a_variable_is_folded_only_if_it_stands_for_the_objective(read, old, new, is_folded, optimum):
    problem = read(EPIGRAPH, old, new)
    assert ("v" not in problem.variables) == (not problem.quadratic_constraints) == is_folded
    result = jaxmp.solve(problem)
    assert (
        result.status is jaxmp.Status.UNBOUNDED
        if optimum is None
        else result.fun == pytest.approx(optimum, abs=1e-6)
    )
