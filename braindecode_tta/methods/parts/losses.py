"""Per-window losses and divergences, in nats."""

from torch import Tensor


def entropy(logits: Tensor) -> Tensor:
    """Entropy of each row's softmax; shape (n,)."""
    return cross_entropy(logits.softmax(-1), logits)


def cross_entropy(target: Tensor, logits: Tensor) -> Tensor:
    """Cross-entropy of each row's softmax against target probabilities; shape (n,)."""
    return -(target * logits.log_softmax(-1).clamp_min(-1e4)).sum(-1)


def energy(logits: Tensor) -> Tensor:
    """Free energy of each row, low where the network is at home; shape (n,)."""
    return -logits.logsumexp(-1)


def kl_divergence(p: Tensor, q: Tensor) -> Tensor:
    """KL(p || q) between rows of probabilities; never negative or infinite."""
    return (p * (p.clamp_min(1e-30).log() - q.clamp_min(1e-30).log())).sum(-1).clamp_min(0)
