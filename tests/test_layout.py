"""Imports point downwards only."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import braindecode_tta

ROOT = Path(braindecode_tta.__file__).parent
# From the bottom up. A part may import only those on earlier lines.
LAYERS = """
utils
network
profile inputs models
correction hypnograms
labels
methods pretrained smoothing datasets preprocessing calibration review
engine
assessment stream source
estimator teaching
adapter training
evaluation
viz
report
jobs
page
cli legacy
__init__ __main__
"""
LEVEL = {name: level for level, line in enumerate(LAYERS.splitlines()) for name in line.split()}


def imported(path):
    package = ".".join(path.parent.relative_to(ROOT.parent).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("part", LEVEL)
def test_imports_point_downwards(part):
    assert {path.stem for path in ROOT.glob("[a-z]*") if path.name != "py.typed"} <= set(LEVEL)
    paths = [*ROOT.glob(f"{part}.py"), *(ROOT / part).rglob("*.py")]
    assert paths
    for name in (name for path in paths for name in imported(path)):
        top, _, rest = name.partition(".")
        if top == "braindecode_tta" and (other := rest.partition(".")[0]) != part:
            assert LEVEL[other] < LEVEL[part], f"{part} imports {name}"
        if part == "engine" and name.startswith("braindecode_tta."):
            assert not re.match(r"correction|methods\.(?!base)", rest), f"engine imports {name}"
        if part in ("correction", "methods", "network"):
            assert top not in ("mne", "pandas", "skorch", "pathlib"), f"{part} imports {name}"


def test_no_file_is_long():
    lengths = {path.name: len(path.read_text().splitlines()) for path in ROOT.rglob("*.py")}
    assert {name: length for name, length in lengths.items() if length > 400} == {}
