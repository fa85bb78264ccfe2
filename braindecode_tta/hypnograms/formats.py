"""The formats that are understood. To add one, write its module and give it a line here."""

from collections.abc import Callable

from . import (
    alice,
    annotations,
    arrays,
    bids,
    domino,
    dreem,
    elan,
    excel,
    listing,
    luna,
    nsrr,
    remlogic,
    scoringhero,
    table,
    wonambi,
    yasa,
)
from .file import HypnogramFile
from .scoring import Scoring

# How to tell each, and how to read it. The first that fits is taken, so binary ones lead.
FORMATS: dict[str, tuple[Callable[[HypnogramFile], bool], Callable[[HypnogramFile], Scoring]]] = {
    "EDF+": (annotations.is_edf_plus, annotations.read_edf),
    "MNE": (annotations.is_fif, annotations.read_fif),
    "NumPy": (arrays.is_npy, arrays.read_npy),
    "MATLAB": (arrays.is_mat, arrays.read_mat),
    "Excel": (excel.fits, excel.read),
    "Alice": (alice.fits, alice.read),
    "Wonambi": (wonambi.fits, wonambi.read),
    "RemLogic XML": (remlogic.is_xml, remlogic.read_xml),
    "NSRR": (nsrr.fits, nsrr.read),
    "ScoringHero": (scoringhero.fits, scoringhero.read),
    "YASA": (yasa.fits, yasa.read),
    "Dreem": (dreem.fits, dreem.read),
    "Elan": (elan.fits, elan.read),
    "long list": (listing.is_long, listing.read_long),
    "Domino": (domino.fits, domino.read),
    "RemLogic text": (remlogic.is_text, remlogic.read_text),
    "Luna": (luna.fits, luna.read),
    "BIDS": (bids.fits, bids.read),
    "table": (lambda source: True, table.read),
}
