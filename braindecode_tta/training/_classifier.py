"""What the two classifiers share: checked data, a learning-rate schedule and a finite loss."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from braindecode import EEGClassifier
from torch import Tensor

from ..inputs import as_windows
from ..utils.checks import check_parameters


@dataclass
class DataSummary:
    """What one pass over the training data showed."""

    example: Tensor
    labels: np.ndarray
    std: float
    bounds: tuple[float, float]


def summarise(X: Any, y: Any) -> DataSummary:
    """Read the training data a block at a time, refusing what training could not use."""
    windows = as_windows(X)
    labels = windows.labels() if y is None else np.asarray(y)
    if labels is None or len(labels) != len(windows) or not len(windows):
        raise ValueError(f"Training needs a label for each of the {len(windows)} windows.")
    if labels.dtype.kind not in "iu" or labels.min() < 0:
        raise ValueError(
            "Labels must be whole numbers from 0 up. Drop unscored windows, or let "
            "TestTimeAdapter.fit do that and encode the labels."
        )
    sums, low, high = np.zeros(3), np.inf, -np.inf
    for number, block in enumerate(windows.blocks(256)):
        finite = np.isfinite(block).reshape(len(block), -1).all(1)
        if not finite.all():
            raise ValueError(
                f"Training window {256 * number + finite.argmin()} is not finite: it holds NaN or "
                "inf. Drop such windows first."
            )
        values = block.astype(float)
        sums += (values.size, values.sum(), np.square(values).sum())
        low, high = min(low, values.min()), max(high, values.max())
    std = np.sqrt(max(sums[2] / sums[0] - (sums[1] / sums[0]) ** 2, 0))
    example = torch.tensor(windows.read(0, 2), dtype=torch.float32)
    return DataSummary(example, labels, float(std), (float(low), float(high)))


class ScheduledClassifier(EEGClassifier):
    """An ``EEGClassifier`` whose learning rate is scaled along each run of epochs."""

    module_: Any

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None, **fit_params: Any) -> Self:
        """Train for more epochs, from the present weights."""
        check_parameters(self)
        data = summarise(X, y)
        if not self.initialized_:
            self._set_signal_args(X, y, classes)
            self.signal_args_set_ = True
            self.initialize()
        self._prepare(data)
        self.n_steps_, self.n_epochs_ = 0, fit_params.get("epochs") or self.max_epochs
        return super().partial_fit(X, y, classes, **fit_params)

    def on_epoch_begin(self, net: Any, dataset_train: Any = None, **kwargs: Any) -> None:
        """Note the length of an epoch."""
        super().on_epoch_begin(net, dataset_train=dataset_train, **kwargs)
        self.steps_per_epoch_ = max(1, len(dataset_train) // abs(self.batch_size))

    def train_step(self, batch: Any, **fit_params: Any) -> dict[str, Any]:
        """Take one step at the scheduled rate, which multiplies that of any scheduler."""
        self.n_steps_ += 1
        factor = self._rate(min(self.n_steps_ / self.steps_per_epoch_, self.n_epochs_))
        rates = [group["lr"] for group in self.optimizer_.param_groups]
        for group in self.optimizer_.param_groups:
            group["lr"] *= factor
        try:
            return super().train_step(batch, **fit_params)
        finally:
            for group, rate in zip(self.optimizer_.param_groups, rates, strict=True):
                group["lr"] = rate

    def train_step_single(self, batch: Any, **fit_params: Any) -> dict[str, Any]:
        """Compute the loss on perturbed windows, and stop before it spoils the weights."""
        X, y = (torch.as_tensor(part, device=self.device) for part in batch)
        step = super().train_step_single((self._perturbed(X, y), y), **fit_params)
        if not step["loss"].isfinite():
            raise FloatingPointError(
                f"The loss became {step['loss'].item()} in epoch {len(self.history)}, so training "
                f"stopped. The learning rate (lr={self.lr}) is probably too high for the scale of "
                "the data: lower it, or standardise X."
            )
        return step

    def _prepare(self, data: DataSummary) -> None:
        raise NotImplementedError

    def _rate(self, epochs_done: float) -> float:
        raise NotImplementedError

    def _perturbed(self, X: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError
