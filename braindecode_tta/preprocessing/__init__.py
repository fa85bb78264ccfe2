"""Causal preprocessing: scikit-learn transformers that also run live.

The windows of a recording must follow each other without gaps, because the filters carry
their state from one to the next. A channel that is flat or non-finite in a window stays so,
and leaves that state alone.
"""

from ._alignment import Alignment
from ._causal import BandPass, Notch, Resample, RunningStandardizer, StableSleepPreprocessor
from ._context import with_context
from ._stream import PreprocessingStream

__all__ = [
    "Alignment",
    "BandPass",
    "Notch",
    "PreprocessingStream",
    "Resample",
    "RunningStandardizer",
    "StableSleepPreprocessor",
    "with_context",
]
