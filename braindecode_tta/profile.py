"""A summary of the source data that is small enough to publish beside the weights."""

import hashlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from .migrations.profiles import upgraded_profile
from .utils import storage
from .utils.order import OrderName
from .utils.spectra import Welch, log_amplitude, log_spectra
from .utils.storage import PathLike


@dataclass(frozen=True, eq=False)
class SourceProfile:
    """Per-class summary statistics of the data that a network was trained on.

    :meth:`TestTimeAdapter.fit` makes it. It holds no raw signal.

    Attributes
    ----------
    classes : ndarray, shape (n_classes,)
        The label of each output of the network.
    class_counts : ndarray, shape (n_classes,)
        Number of source windows in each class.
    transition_counts : ndarray, shape (n_classes, n_classes)
        How often the class of the row was followed by that of the column.
    mean_probabilities : ndarray, shape (n_classes,)
        The network's mean output on the source data: the class prior that it has learnt.
    log_spectra : ndarray, shape (n_classes, n_chans, n_bins)
        Mean log amplitude spectrum of each class.
    log_amplitude : float
        Mean log amplitude of a window.
    offsets : ndarray, shape (n_chans,)
        Mean of each channel.
    window_shape : tuple of int
        Shape of one window.
    fingerprint : str
        Digest of the network's weights.
    ch_names : tuple of str or None
        The channels, in order, if the source data named them.
    sfreq : float or None
        The sampling rate in Hz, if the source data gave it.
    order : {"interleaved", "runs"} or None
        The order of the classes in the source's labels, if there were enough to show it. It says
        nothing of a new recording.
    convolutions : tuple of ndarray
        For a network with no BatchNorm layer, the mean and variance after each convolution.
    unrepeated : tuple of str
        The preprocessing steps of the source data that no ``Signal`` can repeat.
    align : {"euclid", "riemann"} or None
        How the source's recordings were whitened.
    """

    classes: np.ndarray
    class_counts: np.ndarray = field(repr=False)
    transition_counts: np.ndarray = field(repr=False)
    mean_probabilities: np.ndarray = field(repr=False)
    log_spectra: np.ndarray = field(repr=False)
    log_amplitude: float = field(repr=False)
    offsets: np.ndarray = field(repr=False)
    window_shape: tuple[int, ...]
    fingerprint: str = field(repr=False)
    ch_names: tuple[str, ...] | None = None
    sfreq: float | None = None
    order: OrderName | None = None
    convolutions: tuple[np.ndarray | None, ...] = field(default=(), repr=False)
    unrepeated: tuple[str, ...] = ()
    align: str | None = None

    def save(self, path: PathLike) -> None:
        """Write the profile atomically, with a format version and no pickle.

        Parameters
        ----------
        path : path-like
            The file to write.
        """
        storage.write(path, "profile", self._content())

    @classmethod
    def load(cls, path: PathLike) -> "SourceProfile":
        """Read a saved profile.

        Parameters
        ----------
        path : path-like
            A file written by :meth:`save`.

        Returns
        -------
        SourceProfile
            The profile.
        """
        return cls._from_content(upgraded_profile(storage.read(path, "profile")))

    def mean_log_spectrum(self, classes: np.ndarray | None = None) -> np.ndarray:
        """Give the spectrum, (n_chans, n_bins), for the source's classes or for these counts.

        :meta private:
        """
        shares = self.class_counts / self.class_counts.sum()
        # The source's mix counts as one more window, so that there is always one.
        shares = shares if classes is None else (shares + classes) / (1 + classes.sum())
        return np.tensordot(shares, self.log_spectra, 1)

    def _content(self) -> dict[str, Any]:
        return {**asdict(self), "classes": self.classes.tolist()}

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> "SourceProfile":
        return cls(**{**content, "classes": np.array(content["classes"])})


def profile_digest(profile: SourceProfile | None) -> str | None:
    """Identify a profile, so that a stream is resumed with the one that it began with."""
    if profile is None:
        return None
    content = profile.log_spectra.tobytes() + profile.transition_counts.tobytes()
    return hashlib.sha256(content).hexdigest()


def summarise(
    blocks: Iterable[tuple[Tensor, np.ndarray, np.ndarray, np.ndarray]],
    classes: np.ndarray,
    window_shape: tuple[int, ...],
    fingerprint: str,
    welch: Welch,
) -> SourceProfile:
    """Make a profile in one pass, from blocks of (windows, outputs, class weights, rows)."""
    counts, outputs = np.zeros(len(classes)), np.zeros(len(classes))
    transitions = np.zeros((len(classes), len(classes)))
    spectra = weight = offsets = np.zeros(())
    amplitude = 0.0
    last_label, last_row = 0, -2
    for x, probabilities, membership, rows in blocks:
        power = welch(x)
        spectrum = log_spectra(power)
        spectra = spectra + np.tensordot(membership.T, np.nan_to_num(spectrum), 1)
        weight = weight + np.tensordot(membership.T, np.isfinite(spectrum), 1)
        offsets = offsets + x.transpose(1, -2).flatten(2).mean(2).cpu().double().sum(0).numpy()
        amplitude += log_amplitude(power).sum()
        outputs += probabilities.sum(0)
        counts += membership.sum(0)
        labels = np.r_[last_label, membership.argmax(1)]
        adjacent = np.diff(np.r_[last_row, rows]) == 1
        np.add.at(transitions, (labels[:-1][adjacent], labels[1:][adjacent]), 1)
        last_label, last_row = labels[-1], rows[-1]
    if not counts.any():
        raise ValueError(
            "X has no usable window to summarise: each is flat, unscored, or holds NaN or inf."
        )
    # A class that the source lacks is taken to look like the average window.
    overall = spectra.sum(0) / np.maximum(weight.sum(0), 1e-9)
    spectra = np.where(weight > 0, spectra / np.maximum(weight, 1e-300), overall)
    spectra[:, weight.sum(0) == 0] = np.nan
    return SourceProfile(
        classes=classes,
        class_counts=counts,
        transition_counts=transitions,
        mean_probabilities=outputs / counts.sum(),
        log_spectra=spectra.astype(np.float32),
        log_amplitude=float(amplitude / counts.sum()),
        offsets=offsets / counts.sum(),
        window_shape=window_shape,
        fingerprint=fingerprint,
    )
