"""Imports point downwards only."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import braindecode_tta

ROOT = Path(braindecode_tta.__file__).parent
# From the bottom up. A part may import only those on earlier lines.
LAYERS = """
_version
utils
network
inputs
migrations hypnograms
profile
smoothing models datasets preprocessing
supervised
methods
engine
estimator stream
adapter training
evaluation
viz
report
app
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
        if part in ("methods", "network"):
            assert top not in ("mne", "pandas", "skorch", "pathlib"), f"{part} imports {name}"


def test_the_loop_knows_no_method():
    judges = ("assessment", "running")  # these set a result beside the frozen network's
    for path in (path for path in (ROOT / "engine").glob("*.py") if path.stem not in judges):
        assert not [n for n in imported(path) if re.match(r"braindecode_tta.methods.(?!base)", n)]


def test_the_library_never_imports_the_application():
    importers = {
        path.relative_to(ROOT).parts[0]
        for path in ROOT.rglob("*.py")
        if any(name.startswith("braindecode_tta.app.") for name in imported(path))
    }
    assert importers == {"app", "__main__.py"}


def test_imports_point_downwards_within_the_application():
    order = ["folder", "answers", "live", "study", "page", "cli"]
    for level, part in enumerate(order):
        names = [name for path in (ROOT / "app" / part).glob("*.py") for name in imported(path)]
        own = {name.split(".")[2] for name in names if name.startswith("braindecode_tta.app.")}
        assert own <= set(order[: level + 1])


def test_only_the_migrations_know_of_format_versions():
    pattern = re.compile(r"(saved|read|content)\.version|FORMAT_VERSION|[Ff]ormats? \d")
    knowing = {path for path in ROOT.rglob("*.py") if pattern.search(path.read_text())}
    assert {path.name for path in knowing if path.parent.name != "migrations"} == {"storage.py"}


def test_no_files_import_each_other_in_a_circle():
    def name_of(path):
        return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        )

    paths = {name_of(path): path for path in ROOT.rglob("*.py")}
    graph = {
        name: {own if own in paths else own.rpartition(".")[0] for own in imported(path)}
        for name, path in paths.items()
    }
    assert set(TopologicalSorter(graph).static_order()) >= set(paths)


def test_nothing_is_imported_by_a_string_but_for_lazy_names():
    by_string = {
        str(path.relative_to(ROOT))
        for path in ROOT.rglob("*.py")
        if re.search(
            r"import_module\(f?\"(\.|braindecode_tta)|map\(import_module", path.read_text()
        )
    }
    assert by_string == {"__init__.py"}
