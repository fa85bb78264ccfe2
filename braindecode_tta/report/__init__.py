"""One offline HTML file that says which recordings to trust, and shows why."""

import warnings
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from ..inputs import per_window
from ..inputs.readers import of_raw
from ..supervised.labels import class_names, output_numbers
from .night import Night

if TYPE_CHECKING:
    from ..adapter import TestTimeAdapter

__all__ = ["make_report"]


def make_report(
    adapter: "TestTimeAdapter",
    X: Any,
    y: Any = None,
    groups: Any = None,
    *,
    epoch_length: float = 30.0,
) -> mne.Report:
    """Run an adapter with its method and without, and draw each recording.

    Parameters
    ----------
    adapter : TestTimeAdapter
        The adapter.
    X : array-like, Epochs, Raw, dataset or list, shape (n, n_chans, n_times)
        As for :meth:`TestTimeAdapter.predict`.
    y : array-like, shape (n,), optional
        Scored labels, to draw beside the predictions; -1 marks an unscored window.
    groups : array-like, shape (n,), optional
        The name of each window's recording.
    epoch_length : float, default=30
        Seconds in a window, where neither ``X`` nor the adapter knows the sampling rate.

    Returns
    -------
    mne.Report
        Write it with ``report.save("report.html", open_browser=False)``.
    """
    # These need torch or are slow to import, and a review of a folder does without them.
    from ..engine.assessment import Assessed, assess_recording
    from ..engine.recordings import run_recordings
    from ..models.pretrained import notice_for
    from .html import report_of

    recipe = adapter.recipe(X)
    windows = recipe.windows(X, groups)
    n_jobs, verbose = adapter.n_jobs, adapter.verbose
    results = run_recordings(recipe, windows, groups, n_jobs, verbose, assess_recording)
    for message in results.messages:
        warnings.warn(message, stacklevel=2)
    classes, nights = results.classes, {}
    codes = None if y is None else output_numbers(per_window("y", y, len(windows)), classes)
    signal = windows.layout.completed(recipe.layout)
    inputs = list(X) if isinstance(X, list | tuple) else [X]
    for name, own, outcome in results.recordings:
        assert isinstance(outcome, Assessed)
        onsets = windows.take(own).times()
        if onsets is None or not (np.diff(onsets) >= (signal.duration or 0) / 2).all():
            onsets = (signal.duration or epoch_length) * np.arange(len(own))
        night = Night.of(str(name), outcome, class_names(classes), onsets, signal, epoch_length)
        notes = outcome.complaints
        if isinstance(inputs[0], mne.io.BaseRaw):
            number, *others = np.unique(windows.owners()[own])
            if not others and isinstance(inputs[number], mne.io.BaseRaw):
                recorded = of_raw(inputs[number])
                notes = notes + night.take_clock(
                    recorded.start, recorded.first_time, recorded.annotations
                )
        if codes is not None:
            night.scored = codes[own]
            if night.is_whole(night.scored):
                night.hypnograms["Scorer"] = night.scored, night.names
        night.summary["notes"] = " ".join(notes)
        nights[night.name] = night
    described = {"notice": notice_for(recipe.profile), "is_adapted": recipe.is_adapted}
    rows = [{"recording": name, **described, **night.summary} for name, night in nights.items()]
    return report_of(rows, nights.__getitem__)
