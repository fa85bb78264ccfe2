"""Import paths of earlier releases, for programs and pickles. Each leads to today's objects."""

from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_PACKAGE = "braindecode_tta."
# The modules in which the names of a former one now live.
_MOVED = {
    **{f"_{name}": f"utils.{name}" for name in ("alignment", "checks", "parallel", "spectra")},
    **{f"_{name}": f"utils.{name}" for name in ("stateful", "storage")},
    **{f"methods.auto.{n}": f"correction.{n}" for n in ("corrector", "evidence", "layers")},
    **{f"methods.auto.{n}": f"correction.{n}" for n in ("offline", "online", "repairs")},
    "_screening": "utils.usable",
    "coherence": "correction.states methods.parts.fallback",
    "datasets._timed": "hypnograms.timed",
    "datasets.hypnograms.source": "hypnograms.file",
    "engine.assessment": "assessment",
    "estimator": "adapter",
    "evaluation._sleep": "hypnograms.statistics",
    **{f"jobs.{n}": f"folder.{n}" for n in ("finding", "ownership", "pairing", "records")},
    **{f"jobs.{n}": f"folder.{n}" for n in ("scoring", "setup", "sources", "tables")},
    **{f"jobs.{n}": f"answers.{n}" for n in ("exports", "lists", "reviewed")},
    **{f"jobs.{n}": f"study.{n}" for n in ("calibrating", "demo")},
    **{f"jobs.{n}": f"live.{n}" for n in ("lsl", "stamps")},
    "jobs": "folder",
    "jobs.answers": "answers.log",
    "jobs.folder": "study.run",
    "jobs.live_files": "live.files",
    "jobs.night": "folder.staging",
    "jobs.overview": "study.summary",
    "jobs.staged": "answers.study",
    "report.night": "folder.night",
    "source.handover": "adapter_file",
    "legacy.formats": "legacy.streams",
    "methods.auto": "methods.default",
    "methods.auto.correction": "network.corrections correction.repairs",
    "methods.auto.method": "methods.default",
    "methods.auto.migration": "legacy.corrections",
    "methods.auto.source": "correction.expected",
    "methods.auto.vote": "correction.decision correction.evidence",
    "methods.parts.rails": "methods.parts.safeguards",
    "methods.parts.referee": "methods.parts.fallback",
    "review.regression": "regression",
    "states": "correction.states correction.verdict",
}
# Today's name, and the former one.
_RENAMED = {
    "Expected": "Source",
    "Fallback": "Referee",
    "HypnogramFile": "Source",
    "StateTree": "Ledger",
    "Study": "Staged",
    "TestTimeAdapter": "BaseAdapter",
    "Trials": "Ballot",
    "penalties": "handicaps",
}


def _places(name: str) -> list[str]:
    former = name.removeprefix(_PACKAGE) if name.startswith(_PACKAGE) else ""
    if former not in _MOVED and former.startswith("datasets.hypnograms"):
        moved = _PACKAGE + former.removeprefix("datasets.")
        return [moved] if find_spec(moved) else []
    return [_PACKAGE + place for place in _MOVED.get(former, "").split()]


class FormerNames:
    """The last finder of ``sys.meta_path``, which is asked only for what no other can find."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """Answer for a former module."""
        return ModuleSpec(name, self, is_package=True) if _places(name) else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave that to Python."""

    def exec_module(self, module: ModuleType) -> None:
        """Fill it with the objects that it had."""
        for place in map(import_module, _places(module.__name__)):
            found = {k: v for k, v in vars(place).items() if not k.startswith("__")}
            vars(module).update(found)
            vars(module).update({old: found[new] for new, old in _RENAMED.items() if new in found})
