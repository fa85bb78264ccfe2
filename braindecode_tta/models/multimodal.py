"""One network per modality."""

from collections.abc import Mapping, Sequence
from math import log
from numbers import Integral

import torch
from torch import Tensor, nn

from ..network.outputs import are_distributions, as_logits, pick_scores
from ..network.shapes import declared


class MultiModal(nn.Module):
    """Give each modality its own network, and average their probabilities.

    It trains with ``EEGClassifier``, and ``method="atta"`` adapts its branches apart.

    Parameters
    ----------
    networks : dict of str to torch.nn.Module
        The network of each modality, such as ``{"eeg": net_a, "eog": net_b}``.
    channels : dict of str to list of int
        The channels of ``X`` that each one gets, such as ``{"eeg": [0], "eog": [1]}``.
    """

    def __init__(
        self, networks: Mapping[str, nn.Module], channels: Mapping[str, Sequence[int]]
    ) -> None:
        super().__init__()
        if not networks or set(networks) != set(channels):
            raise ValueError(
                "networks and channels must name the same modalities, at least one; got "
                f"{list(networks)} and {list(channels)}."
            )
        for name, rows in channels.items():
            is_list = isinstance(rows, Sequence) or getattr(rows, "ndim", 0) == 1
            if not (
                is_list and len(rows) and all(isinstance(r, Integral) and r >= 0 for r in rows)
            ):
                raise ValueError(
                    f"The channels of {name!r} must be a list of channel indices from 0 up, "
                    f"got {rows!r}."
                )
        self.networks = nn.ModuleDict(networks)
        self.channels = {name: [int(row) for row in channels[name]] for name in networks}
        _check_class_counts({name: declared(net, "n_outputs") for name, net in networks.items()})

    def forward(self, x: Tensor) -> Tensor:
        """Classify windows.

        Parameters
        ----------
        x : Tensor, shape (n, ..., n_chans, n_times)
            Windows with the channels of all modalities.

        Returns
        -------
        Tensor, shape (n, n_classes)
            Log-probabilities; of shape (n, n_classes, n_windows) where the networks, like
            ``USleep``, answer for each window of a sequence.
        """
        logits = {}
        for name, rows in self.channels.items():
            if max(rows) >= x.shape[-2]:
                raise ValueError(
                    f"Channel index {max(rows)} of modality {name!r} is out of range: X has "
                    f"{x.shape[-2]} channels."
                )
            scores = pick_scores(self.networks[name](x[..., rows, :]))
            is_per_window = x.ndim == 4 and scores.ndim == 3 and x.shape[1] in scores.shape[1:]
            if is_per_window and scores.shape[2] != x.shape[1]:
                scores = scores.transpose(1, 2)
            logits[name] = _log_probabilities(
                scores if is_per_window else as_logits(scores, "logits")
            )
        _check_class_counts({name: values.shape[1] for name, values in logits.items()})
        return torch.stack(list(logits.values())).logsumexp(0) - log(len(logits))


def _log_probabilities(scores: Tensor) -> Tensor:
    # Decided per row and without a branch, so that the module can be exported.
    logs = scores.clamp_min(1e-30).log()
    return torch.where(are_distributions(scores)[:, None], logs, scores).log_softmax(1)


def _check_class_counts(counts: dict[str, int | None]) -> None:
    if len(set(counts.values()) - {None}) > 1:
        raise ValueError(f"All branches must have the same number of classes, got {counts}.")
