"""The plain PyTorch loops that speed.py times the package against."""

import copy

import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.modules.batchnorm import _BatchNorm


def trainable(model, by_batch):
    model = copy.deepcopy(model).eval().requires_grad_(False)
    layers = [
        m.train(by_batch).requires_grad_() for m in model.modules() if isinstance(m, _BatchNorm)
    ]
    return model, [parameter for layer in layers for parameter in layer.parameters()]


def entropy(logits):
    return -(logits.softmax(1) * logits.log_softmax(1)).sum(1).mean()


def descend(optimizer, loss):
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


@torch.no_grad()
def frozen(model, X, batch_size):
    return torch.cat([model(batch).softmax(1) for batch in X.split(batch_size)])


def tent(model, X):
    model, parameters = trainable(model, by_batch=True)
    optimizer = torch.optim.Adam(parameters, 1e-3)
    for block in X.split(16):
        descend(optimizer, entropy(model(block)))


def tap(model):
    """Give the head's weights, and a list that always holds the features last fed to it."""
    head = [m for m in model.modules() if isinstance(m, nn.Linear | nn.Conv1d | nn.Conv2d)][-1]
    features = [None]
    head.register_forward_pre_hook(lambda _, x: features.__setitem__(0, x[0].detach().flatten(1)))
    return head.weight.detach().flatten(1).clone(), features


def prototype(model, X):
    """Algorithm 1 of Jang et al., line by line."""
    model, parameters = trainable(model, by_batch=False)
    optimizer = torch.optim.AdamW(parameters, 1e-3, weight_decay=0.1)
    prototypes, features = tap(model)

    def augmented(x):
        segments = (x + 0.1 * x.std() * torch.randn_like(x)).tensor_split(5, -1)
        return torch.cat([segments[i] for i in torch.randperm(5)], -1)

    bank, ages = augmented(X[:1].expand(16, -1, -1)), torch.ones(16)
    for x in X.split(1):
        bank, ages = torch.cat([bank, x]), torch.cat([ages + 1, torch.ones(1)])
        with torch.no_grad():
            keep = torch.arange(17) != (model(bank) / ages[:, None] ** 2).logsumexp(1).argmin()
        bank, ages = bank[keep], ages[keep]
        logits, shifted = model(bank), model(augmented(bank))
        bounded = (15 - logits.logsumexp(1)).relu() ** 2 + (shifted.logsumexp(1) - 7).relu() ** 2
        descend(optimizer, 2 * entropy(logits) + 0.01 * bounded.mean())
        with torch.no_grad():
            labels = model(bank).argmax(1)
            for k in labels.unique():
                prototypes[k].lerp_(features[0][labels == k].mean(0), 0.1)
            model(x)
            (features[0] @ prototypes.T).softmax(1)


def atta(model, X):
    """One modality of ATTA, with two whole copies."""
    (adaptive, parameters), (retained, _) = trainable(model, True), trainable(model, False)
    optimizer, (_, features), bank = torch.optim.Adam(parameters, 1e-3), tap(adaptive), None
    for block in X.split(20):
        with torch.no_grad():
            kept = retained(block).softmax(1)
        p = (adaptive(block).softmax(1) + kept) / 2
        if bank is not None:
            nearest = torch.cdist(features[0], bank[0]).topk(8, largest=False).indices
            divergence = F.kl_div(p.detach().log(), bank[1][nearest].mean(1), reduction="batchmean")
            optimizer.param_groups[0]["lr"] = 1e-3 * (2 - float(torch.exp(-divergence)))
        descend(optimizer, F.nll_loss(p.log(), p.argmax(1)))
        with torch.no_grad():
            for old, new in zip(retained.modules(), adaptive.modules(), strict=True):
                if isinstance(old, _BatchNorm):
                    for name in ("weight", "bias", "running_mean", "running_var"):
                        getattr(old, name).lerp_(getattr(new, name), 0.02)
            p = (adaptive(block).softmax(1) + retained(block).softmax(1)) / 2
            bank = features[0][-16:], p[-16:]
