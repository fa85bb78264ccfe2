"""REST: robust and small source networks, after Duggal et al."""

from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..models import SorsNet
from ..network.attack import pgd
from ..network.outputs import as_logits, pick_scores
from ..network.recurrent import backward_allowed
from ..utils.checks import Count, Fraction, NonNegative, check_value
from ._classifier import DataSummary, ScheduledClassifier
from .pruning import check_amount, prune, scaled_norms

# The default attack size, in standard deviations of the training data.
_EPSILON = 0.05
_SGD = partial(torch.optim.SGD, momentum=0.9, weight_decay=2e-4)


def spectral_penalty(module: nn.Module) -> Tensor:
    """Equation 4: the sum over layers of ``||W.T @ W - I||``, with W as (outputs, the rest)."""
    total = torch.zeros((), device=next(module.parameters()).device)
    for layer in module.modules():
        if isinstance(layer, nn.Linear | nn.Conv1d | nn.Conv2d):
            weight = layer.weight.flatten(1)
            n_out, n_in = weight.shape
            # The smaller Gram matrix has the same nonzero eigenvalues; each zero one adds 1.
            gram = weight @ weight.T if n_out < n_in else weight.T @ weight
            gap = gram - torch.eye(len(gram), device=gram.device)
            zeros = gap.new_full((1,), max(n_in - n_out, 0) ** 0.5)
            total = total + torch.cat([gap.flatten(), zeros]).norm()
    return total


def sparsity_penalty(module: nn.Module) -> Tensor:
    """Equation 6: the sum of the absolute BatchNorm scales."""
    return torch.cat([layer.weight for layer in scaled_norms(module)]).abs().sum()


class RESTClassifier(ScheduledClassifier):
    """Train against attacks with two penalties, prune whole filters, and train again.

    One :meth:`fit` runs the three stages. ``module_`` is then the pruned network.

    Parameters
    ----------
    module : torch.nn.Module, class or name, default=SorsNet
        The network.
    epsilon : float, optional
        The most that the attack may change a sample, in the units of ``X``; 0 switches it
        off. By default, 0.05 standard deviations of the training data.
    attack_steps : int, default=10
        Steps of the attack.
    attack_step : float, optional
        Their size. By default ``2.5 * epsilon / attack_steps``.
    gaussian_noise : float, default=0
        Noise added to the training windows, in standard deviations of the data. With
        ``epsilon=0``, 0.2 gives the paper's Gaussian baseline.
    clean_share : float, default=0
        Share of the training windows that are left as they are. The paper perturbs them all,
        which makes a clean window unfamiliar to a small network.
    spectral_weight : float, default=3e-3
        Weight of the penalty that draws each layer towards orthonormal weights.
    sparsity_weight : float, default=1e-5
        Weight of the penalty on BatchNorm scales, before pruning.
    prune_amount : float, default=0.8
        Share of the filters to remove; 0 skips pruning and retraining.
    retrain_epochs : int, optional
        Epochs after pruning. By default ``max_epochs``.
    **kwargs
        Arguments of ``EEGClassifier``. The defaults are the paper's: SGD with momentum at
        0.1, cut tenfold after one and two thirds of 30 epochs, and no validation split.

    Attributes
    ----------
    epsilon_ : float
        The attack size that was used.

    Notes
    -----
    The paper trains on microvolts with ``epsilon=10, attack_step=0.01``. Ten such steps move
    a sample by a hundredth of the bound, so that is uniform noise more than an attack; a real
    attack of that size leaves little to learn from. Filters are ranked by absolute scale and
    keep their BatchNorm values. The last epoch is kept, where the authors keep the best.

    References
    ----------
    Duggal et al. (2020). REST: robust and efficient neural networks for sleep monitoring in
    the wild. The Web Conference.
    """

    def __init__(
        self,
        module: Any = SorsNet,
        *,
        epsilon: float | None = None,
        attack_steps: Count = 10,
        attack_step: float | None = None,
        gaussian_noise: NonNegative = 0.0,
        clean_share: Fraction = 0.0,
        spectral_weight: NonNegative = 3e-3,
        sparsity_weight: NonNegative = 1e-5,
        prune_amount: float = 0.8,
        retrain_epochs: int | None = None,
        optimizer: Any = _SGD,
        lr: float = 0.1,
        batch_size: int = 64,
        max_epochs: int = 30,
        train_split: Any = None,
        **kwargs: Any,
    ) -> None:
        self.epsilon = epsilon
        self.attack_steps = attack_steps
        self.attack_step = attack_step
        self.gaussian_noise = gaussian_noise
        self.clean_share = clean_share
        self.spectral_weight = spectral_weight
        self.sparsity_weight = sparsity_weight
        self.prune_amount = prune_amount
        self.retrain_epochs = retrain_epochs
        kwargs |= {"lr": lr, "batch_size": batch_size, "max_epochs": max_epochs}
        super().__init__(module, optimizer=optimizer, train_split=train_split, **kwargs)

    def fit(self, X: Any, y: Any = None, **fit_params: Any) -> Self:
        """Train, prune and retrain.

        Parameters
        ----------
        X : array-like, Epochs or dataset, shape (n, n_chans, n_times)
            Training windows.
        y : array-like, shape (n,), optional
            Class numbers, unless the dataset holds them.
        **fit_params
            As for ``EEGClassifier``.

        Returns
        -------
        self : RESTClassifier
            The classifier, with the pruned network as ``module_``.
        """
        check_amount(self.prune_amount)
        for name in ("epsilon", "attack_step", "retrain_epochs"):
            check_value(name, getattr(self, name) or 0, NonNegative)
        self.is_pruned_ = self.warm_start and getattr(self, "is_pruned_", False)
        super().fit(X, y, **fit_params)
        if self.prune_amount and not self.is_pruned_:
            self.module_ = prune(self.module_, self.example_, self.prune_amount)
            self.is_pruned_ = True
            self.initialize_optimizer()
            self.initialize_callbacks()  # a scheduler is tied to the old optimiser
            epochs = self.max_epochs if self.retrain_epochs is None else self.retrain_epochs
            self.partial_fit(X, y, **{**fit_params, "epochs": epochs})
        return self

    def get_loss(self, y_pred: Any, y_true: Any, *args: Any, **kwargs: Any) -> Tensor:
        """Add the penalties of equation 7 to the training loss."""
        loss = super().get_loss(y_pred, y_true, *args, **kwargs)
        if kwargs.get("training") and self.spectral_weight:
            loss = loss + self.spectral_weight * spectral_penalty(self.module_)
        if kwargs.get("training") and self.sparsity_weight and not self.is_pruned_:
            loss = loss + self.sparsity_weight * sparsity_penalty(self.module_)
        return loss

    def _prepare(self, data: DataSummary) -> None:
        self.is_pruned_ = getattr(self, "is_pruned_", False)
        self.epsilon_ = _EPSILON * data.std if self.epsilon is None else self.epsilon
        self.std_, self.bounds_ = data.std, data.bounds
        # Noise of the right shape and size: the classifier should not hold on to anyone's signal.
        noise = torch.randn(data.example.shape, generator=torch.Generator().manual_seed(0))
        self.example_ = data.std * noise
        if self.sparsity_weight:
            scaled_norms(self.module_)
        if self.prune_amount and not self.is_pruned_:
            prune(self.module_, self.example_, self.prune_amount)  # fail now, not after training

    def _rate(self, epochs_done: float) -> float:
        return 0.1 ** sum(epochs_done > third * self.n_epochs_ / 3 for third in (1, 2))

    def _perturbed(self, X: Tensor, y: Tensor) -> Tensor:
        n_clean = int(self.clean_share * len(X))  # batches are shuffled
        if n_clean == len(X):
            return X
        return torch.cat([X[:n_clean], self._noisy(X[n_clean:], y[n_clean:])])

    def _noisy(self, X: Tensor, y: Tensor) -> Tensor:
        if self.gaussian_noise:
            X = X + self.gaussian_noise * self.std_ * torch.randn_like(X)
        if not self.epsilon_:
            return X
        module = self.module_.eval()  # the training step switches it back
        with backward_allowed(module):
            return pgd(
                lambda x: as_logits(pick_scores(module(x)), "logits"),
                X,
                y,
                self.epsilon_,
                n_steps=self.attack_steps,
                step=self.attack_step,
                bounds=self.bounds_,
            )
