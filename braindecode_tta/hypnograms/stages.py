"""The names of the sleep stages, and the ways in which files spell them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from math import isfinite
from typing import Any

#: The five AASM stages, in the order of their labels 0 to 4.
STAGES = ("W", "N1", "N2", "N3", "REM")
UNSCORED = "unscored"
# A number with a mark between its thousands, which is the first group.
GROUPED = re.compile(r"[1-9]\d{0,2}([,.'\s\u2019])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")

CONVENTIONS = (
    "Pass codes=, for example {0: 'W', 1: 'N1', 2: 'N2', 3: 'N3', 4: 'REM'} (AASM order, as in "
    "YASA), {0: 'W', 1: 'N1', 2: 'N2', 3: 'N3', 4: 'N3', 5: 'REM'} (Rechtschaffen and Kales, as "
    "in NSRR) or {0: 'W', 1: 'REM', 2: 'N1', 3: 'N2', 4: 'N3', 5: 'N3'} (as in UCDDB)."
)
BARE_INTEGERS = f"its stages are bare integers, which differ between labs. {CONVENTIONS}"

_SPELLINGS = {
    "W": r"w|wk|wake|awake|waking|wakefulness|wakestate|wach|eveil|veille|vigilia|[ns]0",
    "N1": r"(n|s|nrem|nonrem)1",
    "N2": r"(n|s|nrem|nonrem)2",
    "N3": r"(n|s|nrem|nonrem)(3|4|34)|sws",
    "REM": r"r|rem|rapideyemovement",
    UNSCORED: r"\?|u|uns|un(scored|known|staged|scorable|defined)|no(t?scored?|t?staged?)|m|mt|"
    r"mvt|movement(time)?|art|art[ei]fa[ck]t|bewegung",
}
NREM = frozenset(("N1", "N2", "N3"))
SLEEP = NREM | {"REM"}
# Classes that stand for several stages, or for one under another name. An infant's sleep is quiet
# (N), active or transitional (T).
_MERGED = {
    r"n|nr|(n|non)rem(sleep)?|quietsleep|qs": NREM,
    r"light(sleep)?|core|n12": frozenset(("N1", "N2")),
    r"deep(sleep)?": frozenset(("N3",)),
    r"activesleep": frozenset(("REM",)),
    r"a?sleep|(transitional|indeterminate)(sleep)?": SLEEP,
}
# A lone letter is a stage only beside another: L and R may be hands, and D may be drowsy.
_LETTERS = {"l": ("light", "d"), "d": ("deep", "l"), "s": ("sleep", "w"), "t": ("sleep", "n")}
_PREFIX = re.compile(r"^(sdo:)?(nonrapideyemovement)?|sleep|stages?|stadium|stade")
_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
# Words that are stages in a list of epochs, but among events may be something else.
_WEAK = re.compile(r"[rmu?]|art|art[ei]fa[ck]t|movement|bewegung|unknown|undefined")


def simplified(text: str) -> str:
    """Drop case, accents, spaces and separators."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    return re.sub(r"[\s_\-/.()\"'\u0300-\u036f\u200b\ufeff]", "", letters)


def plain_words(text: str) -> str:
    """Split a heading into words in lower case, with one space between them."""
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()).strip()


def as_number(text: str) -> float | None:
    """Read a number, with a decimal point or comma; None if it is not one."""
    text = text.strip().replace("\u2212", "-")
    if re.fullmatch(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", text):
        number = float(text.replace(",", "."))
        return number if isfinite(number) else None  # 58e4107 is an identifier
    return None


def without_marks(text: str) -> str:
    """Drop what programs add to an event: BrainVision's type, a linked channel, NSRR's code."""
    return re.sub(r"^comment/|\|\s*-?\d*$", "", text.partition("@@")[0], flags=re.IGNORECASE)


@lru_cache(1024)
def stage_of_word(text: str) -> str | None:
    """Recognise a stage by its name. A bare number is not a name."""
    word = simplified(without_marks(text))
    bare = _PREFIX.sub("", word)
    bare = _ROMAN.get(bare, bare)
    if bare in ("1", "2", "3", "4") and "stag" not in word and "stad" not in word:
        return None
    if bare == "0" and bare != word:
        return "W"
    bare = f"n{bare}" if bare in ("1", "2", "3", "4") else bare
    return next((name for name, form in _SPELLINGS.items() if re.fullmatch(form, bare)), None)


@lru_cache(1024)
def stages_in(name: str) -> frozenset[str] | None:
    """Give the stages that a class stands for: none if unscored, and None if it is no stage."""
    if (stage := stage_of_word(name)) is not None:
        return frozenset((stage,)) - {UNSCORED}
    word = simplified(without_marks(name))
    if (bare := re.sub("^(sleep)?stage", "", word)) != word:
        word = _LETTERS.get(bare, (bare,))[0]
    if merged := [group for form, group in _MERGED.items() if re.fullmatch(form, word)]:
        return merged[0]
    parts = [stage_of_word(part) for part in re.split(r"[+/&_-]", name)]
    return frozenset(map(str, parts)) if set(parts) <= set(STAGES) else None


def meanings(names: Iterable[str]) -> list[frozenset[str] | None]:
    """Give :func:`stages_in` for a set of classes, among which a lone letter may be a stage too."""
    names = list(names)
    words = {simplified(name) for name in names} | {"w" for x in names if stage_of_word(x) == "W"}
    letters = {letter: word for letter, (word, beside) in _LETTERS.items() if beside in words}
    return [stages_in(letters.get(simplified(name), name)) for name in names]


def meanings_or_names(names: Sequence[str]) -> list[frozenset[str] | str]:
    """Give what the classes of two stagers are matched by: their stages, or else their names."""
    return [group or name for group, name in zip(meanings(names), names, strict=True)]


def from_the_top(class_names: Sequence[str]) -> list[str]:
    """Order classes as sleep labs draw them."""
    return ["W", "REM", "N1", "N2", "N3"] if set(class_names) == set(STAGES) else list(class_names)


def is_weak(text: str) -> bool:
    """Tell whether a stage word could as well be a body position or another event."""
    return bool(_WEAK.fullmatch(simplified(without_marks(text))))


class Vocabulary:
    """Turns a file's values into stage names: by the given codes first, then by spelling."""

    def __init__(self, codes: Mapping[Any, str] | None = None) -> None:
        if codes is not None and not isinstance(codes, Mapping):
            raise TypeError(f"codes must be a dict, got {codes!r}. {CONVENTIONS}")
        self.words = [key for key in codes or {} if isinstance(key, str)]
        self._codes: dict[float | str, str] = {}
        self._known: dict[str, str | None] = {}
        # What the codes say of a merged class holds for each of its spellings.
        self._merged: dict[frozenset[str] | None, str] = {}
        for value, name in (codes or {}).items():
            stage = stage_of_word(name) if isinstance(name, str) else None
            if stage is None:
                raise ValueError(
                    f"codes maps {value!r} to {name!r}, which is not a stage. Use "
                    f"{', '.join(STAGES)} or {UNSCORED}."
                )
            self._codes[_key(str(value))] = stage
            if len(group := stages_in(str(value)) or ()) > 1:
                self._merged[frozenset(group)] = stage

    def __call__(self, text: str) -> str | None:
        """Give the stage that a value stands for, if any."""
        if text not in self._known:
            self._known[text] = (
                self._codes.get(_key(text))
                or self._codes.get(_key(without_marks(text)))
                or stage_of_word(text)
                or self._merged.get(stages_in(text))
            )
        return self._known[text]

    def defines(self, text: str) -> bool:
        """Tell whether the codes name this value."""
        return bool(self._codes) and _key(text) in self._codes

    def add(self, legend: Mapping[Any, str]) -> None:
        """Take codes that the file or its format defines. The caller's own come first."""
        self._codes = {**{_key(str(key)): name for key, name in legend.items()}, **self._codes}
        self._known.clear()


def _key(text: str) -> float | str:
    number = as_number(text)
    return simplified(text) if number is None else number


def unknown_stage(where: str, text: str) -> ValueError:
    """Refuse a value that stands where a stage must be."""
    if not text:
        return ValueError(f"{where} has an empty stage. Write 'unscored' there")
    recode = "" if text.isascii() else ". If its letters look wrong here, save the file as UTF-8"
    return ValueError(
        f"{where} has the unknown stage {text[:40]!r}. Say what it means with codes=, "
        f"for example {{{text[:40]!r}: 'unscored'}}{recode}"
    )


# What stands before or after a class in the heading of its probabilities.
PROBABILITY = re.compile(r"^(p|prob\w*?)[_ .(]+|\)$|[_ .]+prob\w*$", re.IGNORECASE)
