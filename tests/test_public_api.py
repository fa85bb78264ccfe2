"""The public names and arguments that a release offered stay."""

import inspect
import re
from importlib import import_module
from pathlib import Path

TESTS = Path(__file__).parent
MADE_FOR_YOU = ("Stream", "PreprocessingStream", "SourceProfile", "Context", "Network")


def documented():
    """Map each module of the API reference to the names listed under it."""
    sections = (TESTS.parent / "docs" / "api.rst").read_text().split(".. module:: ")[1:]
    pattern = re.compile(r"^(?:   |\.\. data:: )(\w+)$", re.MULTILINE)
    return {section.split()[0]: pattern.findall(section) for section in sections}


def offered():
    """Map each public function, class and method to its arguments."""
    surface = {}
    for module, names in documented().items():
        for name in names:
            item, path = getattr(import_module(module), name), f"{module}.{name}"
            surface[path] = arguments(item) if callable(item) and name not in MADE_FOR_YOU else []
            members = inspect.getmembers(item, callable) if inspect.isclass(item) else []
            for method, function in members:
                is_ours = (getattr(function, "__module__", "") or "").startswith("braindecode_tta")
                is_private = method[0] == "_" or ":meta private:" in (function.__doc__ or "")
                if is_ours and not is_private:
                    surface[f"{path}.{method}"] = arguments(function)
    return surface


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [p.name + "=" * (p.kind == p.KEYWORD_ONLY) for p in parameters if p.name != "self"]


def test_the_api_reference_lists_every_exported_name():
    for module, names in documented().items():
        exported = {n: getattr(import_module(module), n) for n in import_module(module).__all__}
        assert set(names) == {n for n, item in exported.items() if not inspect.ismodule(item)}


def test_public_names_and_arguments_stay():
    """The record only grows: a new name or argument is added to it, and none is taken out."""
    lines = (TESTS / "saved" / "public_api.txt").read_text().splitlines()
    assert offered() == {line.split()[0]: line.split()[1:] for line in lines}
