"""BIDS events, whose codes are defined in a sidecar that may be inherited."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from . import table
from .file import MAX_BYTES, HypnogramFile, parsed_json
from .scoring import Scoring
from .stages import stage_of_word
from .text import decoded


def fits(source: HypnogramFile) -> bool:
    """Tell an events file by its name, and any other table by its sidecar."""
    return source.path.stem.endswith("_events") or bool(sidecars(source.path))


def read(source: HypnogramFile) -> Scoring:
    """Read the table with the codes of the column whose levels are stages."""
    fields: dict[str, Any] = {}
    for sidecar in sidecars(source.path):
        try:
            content = (
                parsed_json(decoded(sidecar.read_bytes()))
                if sidecar.stat().st_size <= MAX_BYTES
                else None
            )
        except ValueError as error:
            raise ValueError(f"its sidecar {sidecar} is not a valid one: {error}") from error
        if not isinstance(content, dict):
            raise ValueError(f"its sidecar {sidecar} is not a JSON object. Correct it")
        fields |= content
    rows = source.table[0]
    headings = rows[0].cells if rows else []
    legends = {name: legend for name in headings if (legend := _legend(fields.get(name)))}
    column = (
        headings[source.column]
        if isinstance(source.column, int) and source.column < len(headings)
        else source.column
    )
    if column is None and len(legends) > 1:
        raise ValueError(
            f"the columns {list(legends)} could each be the stages. Choose one with column="
        )
    column = next(iter(legends), None) if column is None else column
    source.vocabulary.add(
        next((v for k, v in legends.items() if k.lower() == str(column).lower()), {})
    )
    scoring = table.read(replace(source, column=column))
    return replace(scoring, clock="file") if scoring.start is None else scoring


def sidecars(path: Path) -> list[Path]:
    """List the JSON files that apply to an events file, the farthest and most general first."""
    path = path.absolute()
    if not path.stem.endswith("_events"):
        is_bids = path.name.startswith("sub-") and path.suffix == ".tsv"
        return [own for own in [path.with_suffix(".json")] if is_bids and own.is_file()]
    roots = [
        i
        for i, folder in enumerate(path.parents)
        if (folder / "dataset_description.json").is_file()
    ]
    entities, found = set(path.stem.split("_")), []
    for folder in reversed(path.parents[: roots[0] + 1 if roots else 1]):
        applying = [s for s in folder.glob("*events.json") if set(s.stem.split("_")) <= entities]
        found += sorted(applying, key=lambda sidecar: sidecar.stem.count("_"))
    return found


def _legend(field: Any) -> dict[str, str]:
    levels = field.get("Levels") if isinstance(field, dict) else None
    if not isinstance(levels, dict):
        return {}
    names = {k: v.get("Description") if isinstance(v, dict) else v for k, v in levels.items()}
    legend = {code: stage for code, name in names.items() if (stage := stage_of_word(str(name)))}
    return legend if set(legend.values()) - {"unscored"} else {}
