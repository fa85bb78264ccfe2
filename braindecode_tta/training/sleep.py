"""The training recipe of the StableSleep paper."""

from math import cos, pi
from typing import Any

import numpy as np
import torch
from braindecode.augmentation import AmplitudeScale, GaussianNoise, SmoothTimeMask
from torch import Tensor, nn

from ..models import StableSleepNet
from ..utils.checks import Fraction, NonNegative, check_value
from ._classifier import DataSummary, ScheduledClassifier


class FocalLoss(nn.Module):
    """Cross-entropy that discounts easy windows, with a weight for each class."""

    def __init__(self, gamma: float = 2.0) -> None:
        super().__init__()
        self.gamma = gamma
        self.weight: Tensor | None = None

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        """Average the loss over logits (n, n_classes, ...) and class indices (n, ...)."""
        log_p = logits.log_softmax(1).gather(1, target.unsqueeze(1)).squeeze(1)
        loss = -(1 - log_p.exp()).clamp_min(1e-12).pow(self.gamma) * log_p
        return (loss if self.weight is None else self.weight.to(loss)[target] * loss).mean()


class SleepClassifier(ScheduledClassifier):
    """An ``EEGClassifier`` with StableSleep's recipe for imbalanced sleep stages as its defaults.

    It trains with a class-balanced focal loss and Adam, starts the last layer's bias at the
    log class frequencies, warms the learning rate up, and augments the windows.

    Parameters
    ----------
    module : torch.nn.Module, class or name, default=StableSleepNet
        The network.
    balance : float, optional
        A class of n windows has a weight in proportion to ``1 / (1 - balance**n)``: 0 gives
        equal weights, and 1 gives inverse frequencies. By default it is ``1 - 1 / N`` for N
        windows in all (Cui et al., 2019), which balances alike at any size of data.
    prior_bias : bool, default=True
        Whether to start the bias of the last layer at the log class frequencies.
    warmup_epochs : float, default=1.0
        The learning rate rises linearly for this long.
    decay : bool, default=True
        Whether it then falls to zero along a cosine. The paper does not say.
    augment : bool, default=True
        Jitter in time and by noise, amplitude scaling, and short masks.
    **kwargs
        Arguments of ``EEGClassifier``. ``criterion__gamma`` (2) is the focal exponent. There is
        no validation split by default, because a random one would mix subjects.
    """

    def __init__(
        self,
        module: Any = StableSleepNet,
        *,
        balance: float | None = None,
        prior_bias: bool = True,
        warmup_epochs: NonNegative = 1.0,
        decay: bool = True,
        augment: bool = True,
        criterion: Any = FocalLoss,
        optimizer: Any = torch.optim.Adam,
        lr: float = 1e-3,
        batch_size: int = 64,
        max_epochs: int = 20,
        train_split: Any = None,
        **kwargs: Any,
    ) -> None:
        self.balance = balance
        self.prior_bias = prior_bias
        self.warmup_epochs = warmup_epochs
        self.decay = decay
        self.augment = augment
        kwargs |= {"lr": lr, "batch_size": batch_size, "max_epochs": max_epochs}
        super().__init__(
            module, criterion=criterion, optimizer=optimizer, train_split=train_split, **kwargs
        )

    def _prepare(self, data: DataSummary) -> None:
        with torch.no_grad():
            n_classes = self.module_.eval()(data.example.to(self.device)).shape[1]
        if data.labels.max() >= n_classes:
            raise ValueError(f"y reaches {data.labels.max()}, but there are {n_classes} outputs.")
        counts = np.bincount(data.labels.ravel(), minlength=n_classes).clip(1)
        if isinstance(self.criterion_, FocalLoss):
            balance = 1 - 1 / counts.sum() if self.balance is None else self.balance
            check_value("balance", balance, Fraction)
            weight = 1 / counts if balance == 1 else 1 / (1 - balance**counts)
            weight /= np.average(weight, weights=counts)
            self.criterion_.weight = torch.from_numpy(weight)
        if self.prior_bias and not len(self.history):
            self._start_at(np.log(counts / counts.sum()))
        # Seeded from torch, so that torch.manual_seed fixes the whole of training.
        rng = np.random.RandomState(int(torch.randint(2**31 - 1, ())))
        transforms = [
            AmplitudeScale(0.5, (0.9, 1.1), random_state=rng),
            GaussianNoise(0.5, 0.01 * data.std, random_state=rng),
            SmoothTimeMask(0.25, max(1, data.example.shape[-1] // 20), random_state=rng),
        ]
        self.transforms_ = tuple(transforms)

    def _start_at(self, log_prior: np.ndarray) -> None:
        head: Any = getattr(self.module_, "final_layer", self.module_)
        biases = [p for name, p in head.named_parameters() if name.endswith("bias")]
        if not biases or biases[-1].shape != log_prior.shape:
            raise ValueError(
                "The network's last layer has no bias per class to start at the class "
                "frequencies. Pass prior_bias=False."
            )
        with torch.no_grad():
            biases[-1].copy_(torch.from_numpy(log_prior))

    def _rate(self, epochs_done: float) -> float:
        if epochs_done < self.warmup_epochs:
            return epochs_done / self.warmup_epochs
        progress = (epochs_done - self.warmup_epochs) / max(self.n_epochs_ - self.warmup_epochs, 1)
        return (1 + cos(pi * progress)) / 2 if self.decay else 1.0

    def _perturbed(self, X: Tensor, y: Tensor) -> Tensor:
        if not self.augment:
            return X
        reach = X.shape[-1] // 10
        rolled = X.roll(int(torch.randint(-reach, reach + 1, ())), -1)
        windows = rolled.reshape(-1, *X.shape[-2:]) if X.ndim > 2 else rolled[:, None]
        # braindecode's transforms draw in float64, which not every device has.
        windows = windows.cpu()
        for transform in self.transforms_:
            windows = transform(windows)
        return windows.to(X).reshape(X.shape)
