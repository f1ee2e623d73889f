"""What CPLEX, Gurobi and SCIP add to LP and MPS files: read, or refused by name."""

import numpy as np
import pytest
from pytest import approx

import jaxmp
from tests.paths import FIXTURES

LP = "Maximize\n x + y\nSubject To\n c: x + y <= 9\n{}\nEnd\n"
MPS = "NAME m\nROWS\n N obj\n L c\n{}COLUMNS\n x obj 1 c 1\n y obj 1 c 1\n{}RHS\n rhs c 9\n{}ENDATA\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        path = tmp_path / ("model.mps" if text.startswith("NAME") else "model.lp")
        path.write_text(text)
        return jaxmp.read(path)

    return read


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("lazy-rows.lp", 19), ("product-without-star.lp", 19), ("scip-repeated-zero.mps", 6)],
)
def test_ordinary_files_have_their_optima(name, optimum):
    assert jaxmp.solve(jaxmp.read(FIXTURES / "models" / name)).fun == approx(optimum)


@pytest.mark.parametrize(
    "text",
    [
        *(
            LP.format(f"{heading}\n 2 y <= 0")
            for heading in ("Lazy Constraints", "LAZY  constraints 3", "User Cuts")
        ),
        LP.format("Lazy Constraints 2 y <= 0"),
        *(MPS.format(f"{heading}\n L d\n", " y d 2\n", "") for heading in ("LAZYCONS", "USERCUTS")),
    ],
)
def test_lazy_rows_and_cuts_are_rows(read, text):
    problem = read(text)
    assert problem.A_ub.toarray().tolist() == [[1, 1], [0, 2]] and problem.b_ub.tolist() == [9, 0]


def test_the_words_of_those_headings_are_still_names(read):
    problem = read(LP.format(" lazy + user\n + cuts <= 1\n pwlobj + gencons <= 1"))
    assert problem.variables == ("x", "y", "lazy", "user", "cuts", "pwlobj", "gencons")


@pytest.mark.parametrize("entries", [" y d 0\n y d 2\n", " y d 2 d 0\n", " y d 0 d -0\n y d 2\n"])
def test_a_zero_beside_an_entry_changes_nothing(read, entries):
    assert read(MPS.format(" L d\n", entries, "")).A_ub.toarray().tolist() == [[1, 1], [0, 2]]


def test_brackets_are_halved_only_where_the_file_says_so(read):
    for objective in ("[ x^2 + 3 x y ]", "[ 2 x x + 6 x * y ] / 2"):
        assert read(f"Minimize\n {objective}\nEnd").objective.Q.toarray().tolist() == [[2, 3], [3, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LP.format("General Constraints\n g: x = MAX ( y , 1 )"), "line 5: .*section General Constraints"),
        (LP.format("Generals\n x\nGeneral Constraints"), "line 7: .*section General Constraints"),
        (LP.format("Bounds\n x <= 3\nPWLObj\n x: (0, 0) (1, 2)"), "line 7: .*section PWLObj"),
        (MPS.format("", "", "GENCONS\n MAX g\n  x\n  y\n"), "line 10: .*section GENCONS"),
        (MPS.format("", "", "PWLOBJ\n x 0 0\n"), "line 10: .*section PWLOBJ"),
        (MPS.format("", "", "QCMATRIX c\n x y 1\n"), "line 11: QCMATRIX must be symmetric"),
        (MPS.format("", "", "QCMATRIX c\n x y 1\n y x 1\n y x 1\n"), "QCMATRIX must be symmetric"),
        (MPS.format("", " y c 0\n y c 1\n", ""), "line 9: the entry of y in row c is given twice"),
        (LP.format(" [ x y x ] <= 1"), "line 5: expected `.`, `-` or `]`"),
    ],
)
def test_a_refusal_names_the_cause(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


@pytest.mark.parametrize(("cost", "entry"), [("1e-200", "1e200"), ("1e200", "1e-200"), ("1e-150", "1e150")])
def test_folding_an_objective_loses_no_coefficient(read, cost, entry):
    problem = read(
        f"Minimize\n {cost} z\nSubject To\n - {entry} z + [ 1e-30 x^2 ] <= 0\nBounds\n z free\nEnd"
    )
    assert problem.variables == ("z", "x")
    assert np.array_equal(problem.quadratic_constraints[0].function.Q.toarray(), [[0, 0], [0, 2e-30]])
