"""From the bytes of a text file, as people save them, to rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from charset_normalizer import from_bytes

from .clocks import as_time
from .stages import as_number, stage_of_word

# Left to choose among all, charset_normalizer takes Windows' Western code page for Korean.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
MAX_ROWS = 200_000
TOO_MANY_ROWS = (
    f"it is over the limit of {MAX_ROWS:,} rows for a table. Keep a row for each epoch, or the "
    "column of stages alone"
)
# In characters, and the lines that one quoted cell may run over.
_LONGEST_LINE, _TALLEST = 10_000, 12
# Between headings, but not before a unit.
_SPACE = r"\s+(?![\[(])"
# A spreadsheet's error value starts like a comment, but stands where data should be.
_COMMENT = re.compile(r'[ \t"]*(#(?!N/A|NAME\?|[A-Z]+(/0)?!)|%|//|sep=.$)')
_LEADING_TIME = re.compile(r"([\d:.,/-]+(?:e[+-]\d+|\s*[AP]M\b)?)\s+(?!sleep)", re.IGNORECASE)


@dataclass
class Row:
    """The cells of one line, and its number in the file."""

    line: int
    cells: list[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def decoded(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or Windows' Western code page."""
    if (text := from_bytes(data, cp_isolation=_ENCODINGS, threshold=1.0).best()) is None:
        raise ValueError("it is not text in a known encoding. Save it as UTF-8")
    return str(text)


def lines_of(text: str) -> list[str]:
    """Split text at any kind of line end, within the limits."""
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is not text, nor of a known binary format. Export the scoring as CSV")
    if (text.count("\n") or text.count("\r")) > MAX_ROWS:
        raise ValueError(TOO_MANY_ROWS)
    text = text.rstrip("\0\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n")
    lines = text.replace("\r", "\n").split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > _LONGEST_LINE:
            raise ValueError(f"line {number} is too long. Put each epoch on a line of its own")
    return lines


def rows_of(text: str) -> tuple[list[Row], list[str]]:
    """Split text into rows, leaving out empty ones; give the comment lines apart."""
    lines: dict[int, str] = {}
    comments, heading = [], None
    for number, line in _records(lines_of(text)):
        line = line.replace("\ufeff", "")
        if _COMMENT.match(line):
            comments.append(line[:500])
            heading = heading if lines or "#" not in line else (number, line.lstrip('#" \t'))
        elif line.strip(",;").strip():
            lines[number] = line
    delimiter = _delimiter(list(lines.values()))
    rows = [Row(number, _cells(line, delimiter)) for number, line in lines.items()]
    if heading and rows and any(as_number(cell) is not None for cell in rows[0].cells):
        # NumPy writes the headings as a comment.
        names = re.split(r"\s*[,;\t]\s*" if re.search("[,;\t]", heading[1]) else _SPACE, heading[1])
        if 1 < len(names) == len(rows[0].cells) and not re.search(r"[:=]\s*\w", heading[1]):
            rows.insert(0, Row(heading[0], [name.strip() for name in names]))
    # A lone pair of quotes is how a spreadsheet saves an empty stage, and must be reported.
    return [row for row in rows if any(row.cells) or len(row.cells) == 1], comments


def _records(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Join the lines that a quoted cell runs over, and number each record by its first line."""
    index = 0
    while index < len(lines):
        line, length = lines[index], 1
        opening = line.count('"') % 2 and re.search(r'(?:^|([,;\t ]))"(?:[^"]|"")*$', line)
        if opening and not _COMMENT.match(line):
            delimiter = opening[1] or next((d for d in "\t;," if d in lines[0]), ",")
            reader = csv.reader(lines[index : index + _TALLEST], delimiter=delimiter, strict=True)
            try:
                next(reader)
            except csv.Error as error:
                raise ValueError(
                    f"line {index + 1} opens a quotation that does not end. Remove the mark"
                ) from error
            length = reader.line_num
        yield index + 1, " ".join(lines[index : index + length])
        index += length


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
        # A long preamble may outnumber a short table, whose last lines then decide.
        is_in_last = len(lines) > 2 and all(delimiter in line.strip(",;") for line in unquoted[-3:])
        if is_in_last or 2 * sum(delimiter in line for line in unquoted) >= max(len(sample), 1):
            has_decimal_commas = re.fullmatch(r"-?\d+,0+", unquoted[-1]) and all(
                re.fullmatch(r"-?\d+,0+|[^,]*", line) for line in unquoted
            )
            return None if has_decimal_commas else delimiter
    n_spaced = sum(
        bool(_LEADING_TIME.match(line.strip()) or _stage_first(line) or _is_quoted(line))
        for line in sample
    )
    return " " if 2 * n_spaced > len(sample) else None


def _is_quoted(line: str) -> bool:
    """Tell a line as R writes it, with spaces between cells and words in quotes."""
    return bool(re.match(r'\s*"[^"]*" +\S|.*\S +"[^"]*"\s*$', line))


def _stage_first(line: str) -> bool:
    """Tell a line such as ``N2 90 30``, in which times follow a stage of one word."""
    word, *rest = line.split()
    is_timed = all(as_number(cell) is not None or as_time(cell) for cell in rest)
    return bool(rest and is_timed and stage_of_word(word))


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = [line.strip().rstrip(",;")]
    elif delimiter == " " and not _is_quoted(line):
        # Times and numbers come first; what follows them may hold spaces of its own.
        cells, rest = [], line.strip()
        while match := _LEADING_TIME.match(rest):
            cells.append(match[1])
            rest = rest[match.end() :]
        cells = [*cells, rest] if cells or as_number(rest) is not None else rest.split()
    else:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"it is not a table ({error}). Export the scoring as CSV") from error
    return [cell.strip().strip("\"'").strip() for cell in cells]
