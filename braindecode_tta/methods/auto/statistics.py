"""The third part: BatchNorm statistics, in the two cases in which they do not follow the class.

Where classes are interleaved, every layer is renewed from the recording. Otherwise one layer is
realigned, as far as another montage has moved it.
"""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ...network import Network
from ...network.norms import AllMoments, BatchNorm, Moments, StopForward, row_moments
from ...utils.order import FEW_CHANNELS
from ...utils.stateful import Stateful
from .constants import CONSTANTS as C
from .repairs import beyond

# Of shape (3, n_features): the number of rows, and the sums of their means and mean squares.
Sums = np.ndarray
# Each layer's sums, and the number of windows behind them.
Renewed = tuple[tuple[Sums | None, ...], int]
ArrayMoments = tuple[np.ndarray, np.ndarray]


class Layers(Stateful):
    """Sums of what the layers were given."""

    def __init__(self, network: Network) -> None:
        self._network = network
        # The last layer whose input is linear in many channels. A class moves the electrodes
        # together there, while head and montage move each on its own.
        linear = [layer for layer in network.batch_norms if layer.linear and layer.source]
        self._montage = linear[-1] if linear and network.window_shape[-2] > FEW_CHANNELS else None
        self._filters = _filters_before(network, linear) if self._montage else None
        self.restart()

    @property
    def has_montage(self) -> bool:
        """Whether the network has a layer at which one montage differs from another."""
        return self._montage is not None

    def restart(self) -> None:
        """Forget the stream so far."""
        self.renewed: tuple[Sums | None, ...] = (None,) * len(self._network.batch_norms)
        self.n_renewed = 0
        self.montage: Sums | None = None
        self.filters: Sums | None = None

    def renew(self, x: Tensor) -> Tensor:
        """Run windows with each layer normalised by all that it has been given, these included."""
        sums = dict(zip(self._network.batch_norms, self.renewed, strict=True))

        def normalise(layer: BatchNorm, z: Tensor) -> Tensor:
            sums[layer] = total = _added(sums[layer], z)
            return layer.normalise(z, self._placed(*_moments(total)))

        logits = self._network(x, normalise)
        self.renewed, self.n_renewed = tuple(sums.values()), self.n_renewed + len(x)
        return logits

    def renew_causally(
        self, x: Tensor, counts: np.ndarray, shares: np.ndarray, others: AllMoments, start: Renewed
    ) -> tuple[Tensor, Renewed]:
        """Run each window with the statistics of the windows up to it. Nothing is changed.

        Parameters
        ----------
        x : Tensor, shape (n, ..., n_chans, n_times)
            Windows.
        counts : ndarray of bool, shape (n,)
            Which of them add to the statistics.
        shares : ndarray, shape (n,)
            How far each is normalised by these statistics, and not by ``others``.
        others : tuple
            A mean and a variance for each layer.
        start : tuple
            The sums before the first window.

        Returns
        -------
        logits : Tensor, shape (n, n_classes)
        renewed : tuple
            The sums after the last window.
        """
        network, logits = self._network, []
        # In one pass only if each row of a layer's input is known to be of one window.
        is_separable = all(layer.per_window for layer in network.batch_norms)
        size = network.batch_size if is_separable else network.span
        for first in range(0, len(x), size):
            rows = slice(first, first + size)
            found, start = self._causal_pass(x[rows], counts[rows], shares[rows], others, start)
            logits.append(found)
        return logits[0] if len(logits) == 1 else torch.cat(logits), start

    def renewed_moments(self, others: AllMoments, share: float, n_source: float) -> AllMoments:
        """Move the layers' statistics by a share of the way to those of this recording.

        The source counts among the recording's windows as ``n_source`` more.
        """
        if not share:
            return others
        moments = []
        for layer, sums, other in zip(self._network.batch_norms, self.renewed, others, strict=True):
            if sums is None:
                moments.append(other)
                continue
            own = _with_source(layer, sums, np.array(self.n_renewed), n_source)
            moments.append(self._placed(*_between(other, own, share)))
        return tuple(moments)

    def follow_montage(self, x: Tensor) -> None:
        """Measure the layer at which one montage differs from another, if there is one."""

        def normalise(layer: BatchNorm, z: Tensor) -> Tensor:
            if layer is self._montage:
                self.montage = _added(self.montage, z)
                raise StopForward
            if layer is self._filters:
                self.filters = _added(self.filters, z)
            return layer.normalise(z, layer.source)

        if self._montage is not None and len(x):
            with suppress(StopForward):
                self._network(x, normalise, together=True)

    def realigned_moments(self, n_windows: int) -> AllMoments:
        """Undo a drift at that layer as far as no class explains it, and leave the other layers."""
        layer, source = self._montage, self._network.source_moments
        if layer is None or self.montage is None:
            return source
        shift, log_scale = _drift(layer, self.montage)
        spatial = log_scale
        if self._filters is not None and self.filters is not None:
            # A class such as a flicker makes one band louder on all electrodes. No montage does.
            by_band = _drift(self._filters, self.filters)[1]
            spatial = log_scale - (by_band - by_band.mean()).repeat(len(log_scale) // len(by_band))
        # A class may make everything louder or weaker, so what all features share counts less.
        apart = np.mean(shift**2) + np.var(spatial)
        size = np.sqrt(spatial.mean() ** 2 + apart * self._network.window_shape[-2])
        # A few windows differ from the source by chance.
        share = beyond(size / C.class_shift) * min(n_windows / C.source_windows, 1)
        if not share:
            return source
        assert layer.source is not None
        (source_mean, source_variance), eps = _as_arrays(layer.source), layer.module.eps
        scale = np.sqrt(source_variance + eps)
        variance = (scale * np.exp(share * log_scale)) ** 2 - eps
        moved = self._placed(source_mean + share * shift * scale, variance.clip(0))
        return tuple(
            moved if other is layer else other.source for other in self._network.batch_norms
        )

    def _causal_pass(
        self, x: Tensor, counts: np.ndarray, shares: np.ndarray, others: AllMoments, start: Renewed
    ) -> tuple[Tensor, Renewed]:
        layers, span = self._network.batch_norms, self._network.span
        sums = dict(zip(layers, start[0], strict=True))
        held = dict(zip(layers, others, strict=True))
        # The windows of a sequence are normalised as one.
        counts, shares = counts.reshape(-1, span).max(1), shares[::span, None]
        n_windows, is_partial = start[1] + span * counts.cumsum(), (shares < 1).any()

        def normalise(layer: BatchNorm, z: Tensor) -> Tensor:
            mean, square = row_moments(z)
            own = np.stack([np.ones_like(mean), mean, square])
            own = own.reshape(3, len(counts), -1, mean.shape[1]).sum(2)
            totals = np.where(counts[:, None], own, 0).cumsum(1)
            if (before := sums[layer]) is not None:
                totals += before[:, None]
            sums[layer] = totals[:, -1] if totals[0, -1, 0] else None
            totals = np.where(totals[:1] > 0, totals, own)
            moments = _with_source(layer, totals, n_windows[:, None], C.source_windows)
            if is_partial:
                moments = _between(held[layer] or _moments(own), moments, shares)
            n_rows = len(z) // len(counts)
            return layer.normalise_rows(z, *self._placed(*(m.repeat(n_rows, 0) for m in moments)))

        logits = self._network(x, normalise)
        return logits, (tuple(sums.values()), int(n_windows[-1]))

    def _placed(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        like = self._network.device, self._network.dtype
        return torch.from_numpy(mean).to(*like), torch.from_numpy(variance).to(*like)


def _filters_before(network: Network, linear: list[BatchNorm]) -> BatchNorm | None:
    """Find the layer behind the temporal filters, if each has spatial filters of its own."""
    if len(linear) < 2:
        return None
    first, last = (network.called.index(layer.module) for layer in linear[-2:])
    groups = [layer.groups for layer in network.called[first:last] if hasattr(layer, "groups")]
    return linear[-2] if groups == [linear[-2].module.num_features] else None


def _added(sums: Sums | None, z: Tensor) -> Sums:
    mean, square = row_moments(z)
    new = np.stack([np.ones_like(mean), mean, square]).sum(1)
    return new if sums is None else sums + new


def _moments(sums: Sums) -> ArrayMoments:
    mean, square = sums[1:] / sums[0]
    return mean, np.maximum(square - mean**2, 0)


def _as_arrays(moments: Moments | ArrayMoments) -> ArrayMoments:
    mean, variance = (m.numpy(force=True) if isinstance(m, Tensor) else m for m in moments)
    return mean.astype(float), variance.astype(float)


def _with_source(
    layer: BatchNorm, sums: Sums, n_windows: np.ndarray, n_source: float
) -> ArrayMoments:
    """Pool the windows behind some sums with ``n_source`` windows of the source."""
    mean, variance = _moments(sums)
    if layer.source is None or not n_source:
        return mean, variance
    source_mean, source_variance = _as_arrays(layer.source)
    weight = n_windows / (n_windows + n_source)
    between = weight * (1 - weight) * (mean - source_mean) ** 2
    return (
        source_mean + weight * (mean - source_mean),
        source_variance + weight * (variance - source_variance) + between,
    )


def _between(
    start: Moments | ArrayMoments | None, end: ArrayMoments, share: float | np.ndarray
) -> ArrayMoments:
    """Go a share of the way from one mean and variance to another."""
    if start is None:
        return end
    mean, variance = _as_arrays(start)
    return mean + share * (end[0] - mean), variance + share * (end[1] - variance)


def _drift(layer: BatchNorm, sums: Sums) -> ArrayMoments:
    """Give each feature's shift and log scale, in the source's standard deviations."""
    assert layer.source is not None
    (source_mean, source_variance), (mean, variance) = _as_arrays(layer.source), _moments(sums)
    scale = np.sqrt(source_variance + layer.module.eps)
    return (mean - source_mean) / scale, np.log(np.sqrt(variance + layer.module.eps) / scale)


def distance(moments: AllMoments, source: AllMoments) -> float:
    """Give the largest move of a layer's statistics, in source standard deviations."""
    sizes = [0.0]
    for now, then in zip(moments, source, strict=True):
        if now is not then and now is not None and then is not None:
            variance, source_variance = now[1] + 1e-5, then[1] + 1e-5
            squares = (now[0] - then[0]) ** 2 / source_variance
            sizes.append(float((squares + (variance / source_variance).log() ** 2 / 4).mean()))
    return max(sizes) ** 0.5
