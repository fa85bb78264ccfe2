"""A file that is being read as a hypnogram, parsed no further than a reader asks."""

import json
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from defusedxml import DefusedXmlException, ElementTree

from .stages import Vocabulary
from .text import Row, decoded, rows_of
from .timeline import Recording

MAX_BYTES = 50 * 10**6


@dataclass
class HypnogramFile:
    """A file, with what the caller said of it, and the recording that it is for if known."""

    path: Path
    vocabulary: Vocabulary
    column: str | int | None
    epoch_length: float
    recording: Recording | None = None

    @cached_property
    def data(self) -> bytes:
        """The whole file."""
        if self.path.stat().st_size > MAX_BYTES:
            raise ValueError(
                "it is over the limit of 50 MB for a hypnogram. Export the stages alone"
            )
        return self.path.read_bytes()

    @cached_property
    def text(self) -> str:
        """The file as text."""
        return decoded(self.data)

    @cached_property
    def head(self) -> str:
        """The beginning of the text, by which formats are told apart."""
        return self.text[:20_000].lstrip("\ufeff \t\r\n")

    @cached_property
    def table(self) -> tuple[list[Row], list[str]]:
        """The rows of cells, and the comment lines."""
        return rows_of(self.text)

    @cached_property
    def xml(self) -> Any:
        """The root element, with namespaces dropped and tags in lower case; None if not XML."""
        if not self.head.startswith("<"):
            return None
        # The text is decoded already, and what it declares may no longer be true.
        text = re.sub(
            r"^<\?xml.{0,200}?\?>", "", self.text.lstrip("\ufeff \t\r\n"), flags=re.DOTALL
        )
        try:
            root = ElementTree.fromstring(text.rstrip("\0\x1a"))
        except DefusedXmlException as error:
            raise ValueError("it declares XML entities, which are refused. Remove them") from error
        except ElementTree.ParseError as error:
            raise ValueError(
                f"it is truncated or malformed XML ({error}). Export it again"
            ) from error
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2].lower()
        return root

    @cached_property
    def json(self) -> Any:
        """The parsed content; None if it is not JSON."""
        is_json = re.match(r'\[\s*([\[{"\]]|-?[\d.]+\s*[,\]]|null|NaN)|\{\s*"', self.head)
        return parsed_json(self.text) if is_json or self.path.suffix.lower() == ".json" else None

    def has(self, tag: str) -> bool:
        """Tell whether the file is XML with an element of this name."""
        return self.xml is not None and next(self.xml.iter(tag), None) is not None


def parsed_json(text: str) -> Any:
    """Parse JSON, or say where it is broken."""
    try:
        return json.loads(text.strip("\ufeff\0\x1a"))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"it is truncated or malformed JSON ({error}). Export it again") from error


def text_of(parent: Any, tag: str) -> str:
    """Give the text of an element's child; empty if there is none."""
    return (parent.findtext(tag) or "").strip()
