"""The package keeps the shape that docs/code.md describes."""

import ast
import doctest
import inspect
import re

import pytest

import jaxmp
from tests.paths import ROOT

PACKAGE = ROOT / "jaxmp"
SOURCES = sorted(PACKAGE.rglob("*.py"))
PUBLIC = [name for name in jaxmp.__all__ if name != "Status"]  # an enumeration takes no arguments


def test_imports_point_down_the_table():
    table = next(part for part in (ROOT / "docs" / "code.md").read_text().split("\n\n") if part[0] == "|")
    rows = [re.findall(r"`(\w+)(?:/|\.py)`", line.split("|")[1]) for line in table.splitlines()]
    depth = {name: index for index, names in enumerate(rows) for name in names}
    for path in SOURCES:
        layer, source = path.relative_to(PACKAGE).parts[0].removesuffix(".py"), path.read_text()
        if not layer.startswith("__"):
            imported = re.findall(r"^\s*from jaxmp\.(\w+)", source, re.MULTILINE)
            assert [name for name in imported if depth[name] < depth[layer]] == [], path
            assert layer == "lp" or "import highspy" not in source, path


def test_the_search_knows_no_public_type_and_only_a_few_files_know_their_kinds():
    for path in SOURCES:
        layer, source = path.relative_to(PACKAGE).parts[0], path.read_text()
        if layer in ("search", "lp", "form"):
            assert "jaxmp.problem" not in source and "jaxmp.result" not in source, path
        if layer in ("pipeline", "runtime"):
            assert not re.search(
                r"(product|quadratic)_constraints|isinstance\(.*(Product|Quadratic)", source
            ), path


def test_the_package_has_at_most_twelve_entries_beside_its_bridges_and_the_checker():
    entries = {path.relative_to(PACKAGE).parts[0] for path in SOURCES}
    assert len(entries - {"__init__.py", "__main__.py", "cvxpy", "pyomo.py", "checker.py"}) <= 12


def test_whatever_is_over_fifteen_lines_has_a_docstring():
    bare = [
        f"{path.relative_to(ROOT)}: {node.name}"
        for path in SOURCES + sorted((ROOT / "experiments").rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
        and node.end_lineno - node.lineno >= 15
        and not ast.get_docstring(node)
    ]
    assert bare == []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_explains_each_argument(name):
    public = getattr(jaxmp, name)
    entries = re.findall(r"^    ([\w, ]+): ", inspect.getdoc(public), re.MULTILINE)
    arguments = {argument for argument in inspect.signature(public).parameters if argument[0] != "_"}
    assert arguments <= set(", ".join(entries).split(", "))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(getattr(jaxmp, name))
    example = doctest.DocTestParser().get_doctest(text, {"jaxmp": jaxmp}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
