"""From the bytes of a text file, as people save them, to rows of cells."""

import codecs
import csv
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime

from ._stages import as_number, stage_of_word

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "mac-roman")
_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}[-./]\w{1,3}[-./]\d{1,4})[ T,]+)?"
    r"(?P<hour>\d{1,3})(?::|\.(?=\d\d\.\d\d))(?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,:]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?(?:Z|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)
# A spreadsheet's error value starts like a comment, but stands where data should be.
_COMMENT = re.compile(r'[ \t"]*(#(?!N/A|NAME\?|[A-Z]+(/0)?!)|%|//|sep=.$)')
_LEADING_TIME = re.compile(r"([\d:.,/-]+(?:\s*[AP]M\b)?)\s+(?!sleep)", re.IGNORECASE)


@dataclass
class Row:
    """The cells of one line, and its number in the file."""

    line: int
    cells: list[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass
class Clock:
    """A time of day in seconds, with its date if that is in ISO form and so unambiguous."""

    seconds: float
    date: datetime | None
    is_12_hour: bool


def decoded(data: bytes, words: Iterable[str] = ()) -> str:
    """Decode by byte-order mark, as UTF-16 or UTF-8, or by the code page that has the words."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"the file is truncated: it is not whole {encoding} text") from error
    # Stage names and numbers are ASCII, so the code page matters only for the caller's words.
    wanted = [word.casefold() for word in words if not word.isascii()]
    texts = [data.decode(page, "replace") for page in _CODE_PAGES[: None if wanted else 1]]
    return max(texts, key=lambda text: sum(word in text.casefold() for word in wanted))


def rows_of(text: str) -> tuple[list[Row], list[str]]:
    """Split text into rows, leaving out empty ones; give the comment lines apart."""
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is not text, EDF+ or XML. Export the scoring as CSV")
    lines, comments = {}, []
    for number, line in enumerate(re.split(r"\r*\n|\r", text.rstrip("\0\x1a")), 1):
        line = line.replace("\ufeff", "")
        if _COMMENT.match(line):
            comments.append(line)
        elif line.strip(",;").strip():
            lines[number] = line
    delimiter = _delimiter(list(lines.values()))
    rows = [Row(number, _cells(line, delimiter)) for number, line in lines.items()]
    # A lone pair of quotes is how a spreadsheet saves an empty stage, and must be reported.
    return [row for row in rows if any(row.cells) or len(row.cells) == 1], comments


def as_clock(text: str) -> Clock | None:
    """Read a time such as 23:10:30, 11:10:30 PM or 2024-03-01 23:10:30; None if it is not one."""
    match = _CLOCK.fullmatch(text)
    if match is None or int(match["minute"]) > 59:
        return None
    hour, half = int(match["hour"]), (match["half"] or "").lower()
    hour = hour % 12 + 12 * (half == "p") if half else hour
    second = float(re.sub("[,:]", ".", match["second"] or "0"))
    date = None
    if iso := re.fullmatch(r"(\d{4})[-./](\d+)[-./](\d+)", match["date"] or ""):
        date = datetime(int(iso[1]), int(iso[2]), int(iso[3]), tzinfo=UTC)
    return Clock(3600 * hour + 60 * int(match["minute"]) + second, date, bool(half))


def legend_in(lines: Iterable[str]) -> dict[int, str]:
    """Find definitions of codes, such as ``0: Wake, 1: N1`` or ``W = 0``."""
    legend = {}
    number, word = (
        r"(?<![\w.:])(-?\d+)(?![\d.:]\d)",
        r"([^\W\d][\w ]*?)(?=\s+-?\d+\s*[:=]|\s*(?:[^\w ]|$))",
    )
    for line in lines:
        pairs = re.findall(rf"{number}\s*[:=]\s*{word}", line)
        reverse = re.findall(r"((?:[Ss]tage )?[^\W\d]\w*)\s*[:=]\s*(-?\d+)\b(?!\s*[:=])", line)
        for code, name in pairs or [(code, name) for name, code in reverse]:
            if stage := stage_of_word(name):
                legend[int(code)] = stage
    return legend if len(legend) > 1 else {}


def _delimiter(lines: list[str]) -> str | None:
    sample = lines[:200] + lines[-200:]
    unquoted = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in sample]
    for delimiter in "\t;,":
        if 2 * sum(delimiter in line for line in unquoted) >= max(len(sample), 1):
            has_decimal_commas = re.fullmatch(r"-?\d+,0+", unquoted[-1]) and all(
                re.fullmatch(r"-?\d+,0+|[^,]*", line) for line in unquoted
            )
            return None if has_decimal_commas else delimiter
    n_spaced = sum(bool(_LEADING_TIME.match(line.strip()) or _stage_first(line)) for line in sample)
    return " " if 2 * n_spaced > len(sample) else None


def _stage_first(line: str) -> bool:
    """Tell a line such as ``N2 90 30``, in which times follow a stage of one word."""
    word, *rest = line.split()
    is_timed = all(as_number(cell) is not None or as_clock(cell) for cell in rest)
    return bool(rest and is_timed and stage_of_word(word))


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = [line.strip().rstrip(",;")]
    elif delimiter == " ":
        # Times and numbers come first; what follows them may hold spaces of its own.
        cells, rest = [], line.strip()
        while match := _LEADING_TIME.match(rest):
            cells.append(match[1])
            rest = rest[match.end() :]
        cells = [*cells, rest] if cells or as_number(rest) is not None else rest.split()
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"it is not a table ({error})") from error
    return [cell.strip().strip("\"'").strip() for cell in cells]
