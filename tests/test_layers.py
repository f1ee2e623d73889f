"""Imports point down the table in docs/code.md."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_imports_point_one_way():
    table = (ROOT / "docs" / "code.md").read_text().split("\n\n")[2]
    rows = [re.findall(r"`(\w+)/?`", line.split("|")[2]) for line in table.splitlines()]
    depth = {name: index for index, names in enumerate(rows) for name in names}
    for path in (ROOT / "jaxmp").rglob("*.py"):
        layer, source = path.relative_to(ROOT / "jaxmp").parts[0].removesuffix(".py"), path.read_text()
        if not layer.startswith("__"):
            imported = re.findall(r"^\s*from jaxmp\.(\w+)", source, re.MULTILINE)
            assert [name for name in imported if depth[name] < depth[layer]] == [], path
            assert layer == "lp" or "import highspy" not in source, path
