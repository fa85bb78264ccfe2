"""What MNE does not tell about an EDF or BDF file: units, duplicates, truncation, the clock."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

_BLOCK = 256


@dataclass
class Header:
    """The fields of an EDF header that the readers need."""

    labels: list[str]
    units: list[str]
    start: datetime | None
    is_discontinuous: bool


def is_edf(path: Path) -> bool:
    """Recognise EDF and BDF by their suffix or their first bytes."""
    with path.open("rb") as file:
        first = file.read(_BLOCK)
    has_mark = first[:8] in (b"0       ", b"\xffBIOSEMI") and b"\n" not in first
    return path.suffix.lower() in (".edf", ".bdf") or (has_mark and len(first) == _BLOCK)


def read_header(path: Path) -> Header:
    """Read the header, and refuse a file that is shorter than it says."""
    with path.open("rb") as file:
        fixed = file.read(_BLOCK).decode("latin-1").replace("\0", " ")
        try:
            n_records, n_signals = int(fixed[236:244]), int(fixed[252:256])
            table = file.read(_BLOCK * max(n_signals, 0)).decode("latin-1").replace("\0", " ")

            def column(offset: int, width: int) -> list[str]:
                starts = range(offset * n_signals, (offset + width) * n_signals, width)
                return [table[start : start + width].strip() for start in starts]

            n_samples = sum(map(int, column(216, 8)))
        except ValueError as error:
            raise ValueError(
                f"{path} is truncated, or is not an EDF file: its header cannot be read. Copy or "
                "export it again."
            ) from error
    expected = _BLOCK * (1 + n_signals) + n_records * n_samples * (3 if fixed[0] == "\xff" else 2)
    if path.stat().st_size < expected:
        raise ValueError(
            f"{path} is truncated: its header promises {expected} bytes, and it has "
            f"{path.stat().st_size}. Copy or download it again."
        )
    return Header(column(0, 16), column(96, 8), _start(fixed), fixed[193:197] == "DF+D")


def _start(fixed: str) -> datetime | None:
    fields = re.findall(r"\d+", f"{fixed[168:176]} {fixed[176:184]}")
    try:
        day, month, year, hour, minute, second = map(int, fields)
        # Two digits mean 1985 to 2084, unless EDF+ spells the year out.
        spelled = re.match(r"Startdate \d\d-\w{3}-(\d{4})", fixed[88:168])
        year = int(spelled[1]) if spelled else year + (1900 if year >= 85 else 2000)
        return datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError:  # anonymised files often have no valid date
        return None
