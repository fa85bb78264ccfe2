"""The working copy's shortcuts give what torch's own layers give, gradients included."""

import copy

import numpy as np
import pytest
import torch
from braindecode.models import EEGNet
from torch import nn
from torch.testing import assert_close

from braindecode_tta import TestTimeAdapter
from braindecode_tta.network import Network
from braindecode_tta.network.kernels import faster_forward
from braindecode_tta.network.norms import row_moments
from braindecode_tta.network.stem import FoldedStem, SpatialFirstStem


def head(n_features):
    return nn.Flatten(2), nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(n_features, 3)


def layers_1d():
    return nn.Sequential(
        nn.Conv1d(4, 6, 5, stride=2, padding=3),
        nn.BatchNorm1d(6),
        nn.ELU(),
        nn.MaxPool1d(4, 3, 1, ceil_mode=True),
        nn.Upsample(scale_factor=2.5),
        nn.Conv1d(6, 8, 3, padding="same", dilation=2, groups=2),
        nn.BatchNorm1d(8),
        nn.ELU(alpha=0.5),
        nn.Conv1d(8, 8, 3, padding=1, padding_mode="reflect"),
        *head(8),
    )


def depthwise_2d():
    return nn.Sequential(
        nn.Unflatten(1, (1, 4)),
        nn.Conv2d(1, 3, (1, 7)),
        nn.BatchNorm2d(3),
        nn.Conv2d(3, 6, (4, 3), padding=(0, 1), groups=3),
        nn.BatchNorm2d(6),
        nn.ELU(),
        *head(6),
    )


def depthwise_1d():
    first = nn.Conv1d(4, 3, 7, bias=False), nn.BatchNorm1d(3)
    return nn.Sequential(*first, nn.Conv1d(3, 3, 5, 2, 2, groups=3), nn.ELU(), *head(3))


def other_norms():
    return nn.Sequential(
        nn.Unflatten(1, (1, 4)),
        nn.Conv2d(1, 4, (1, 7)),
        nn.GroupNorm(2, 4),
        nn.Conv2d(4, 4, (2, 3)),
        nn.InstanceNorm2d(4, affine=True),
        nn.ELU(),
        *head(4),
    )


def seasoned(build):
    model = build()
    for parameter in model.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    model(1 + 2 * torch.randn(8, 4, 800))
    return model.eval()


@pytest.mark.parametrize("build", [layers_1d, depthwise_1d, depthwise_2d, other_norms])
@pytest.mark.parametrize("n_windows", [1, 5])
@pytest.mark.parametrize("by_batch", [False, True])
@pytest.mark.parametrize("n_remembered", [None, 0, 3])
def test_outputs_and_gradients(build, n_windows, by_batch, n_remembered):
    model, x = seasoned(build), 3 + torch.randn(n_windows, 4, 800)
    x[1:2] = 0
    network = Network(model, (4, 800))
    if n_remembered is not None:
        network.shorten_stem(n_remembered)
    is_folded = any(isinstance(layer.forward, FoldedStem) for layer in network.module)
    assert is_folded == (n_remembered is not None and build in (depthwise_1d, depthwise_2d))
    ours = [parameter.requires_grad_() for parameter in network.norm_parameters()]
    norms = [layer for layer in model if "Norm" in type(layer).__name__]
    theirs = [parameter for layer in norms for parameter in layer.train(by_batch).parameters()]
    normalise = (lambda layer, z: layer.normalise_batch(z)[0]) if by_batch else None
    for windows in (x, x.flip(0)):  # the second time from memory
        logits, expected = network(windows, normalise), model(windows)
        assert_close(logits, expected, atol=1e-4, rtol=1e-4)
        assert_close(
            torch.autograd.grad(logits.square().mean(), ours),
            torch.autograd.grad(expected.square().mean(), theirs),
            atol=1e-3,
            rtol=1e-3,
        )


def temporal_then_spatial(n_taps, padding, bias=True):
    model = nn.Sequential(
        nn.Unflatten(1, (1, 12)),
        nn.Conv2d(1, 3, (1, n_taps), padding=padding, bias=bias),
        nn.BatchNorm2d(3),
        nn.Conv2d(3, 6, (12, 1), groups=3, bias=bias),
        nn.BatchNorm2d(6),
        nn.ELU(),
        *head(6),
    )
    model(1 + 2 * torch.randn(8, 12, 100))
    return model.eval()


@pytest.mark.parametrize(
    ("n_taps", "padding"), [(16, (0, 8)), (16, "same"), (15, "same"), (2, (0, 1))]
)
@pytest.mark.parametrize("n_times", [9, 101, 128])
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_spatial_filters_first_give_the_same_outputs_and_moments(n_taps, padding, n_times, bias):
    model, x = temporal_then_spatial(n_taps, padding, bias), 3 + torch.randn(5, 12, n_times)
    x[1], x[2] = 0, 7
    network, seen = Network(model, (12, n_times)), []
    network.shorten_stem(learns=False)
    assert isinstance(network.module[1].forward, SpatialFirstStem)

    def normalise(layer, z):
        seen.append(row_moments(z))
        return layer.normalise(z, layer.source)

    assert_close(network(x, normalise), model(x), atol=1e-4, rtol=1e-4)
    np.testing.assert_allclose(seen[0], row_moments(model[:2](x)), 1e-4, 1e-4)


def test_a_faint_signal_on_a_large_offset_passes_the_spatial_filters():
    model, x = temporal_then_spatial(15, "same", bias=False), 1e4 + torch.randn(8, 12, 128)
    with torch.no_grad():  # filters that pass the signal as it is leave no step at its ends
        model[1].weight.zero_()[..., 7] = 1
        model[2].running_mean.fill_(1e4)
    network = Network(model, (12, 128))
    network.shorten_stem(learns=False)
    assert isinstance(network.module[1].forward, SpatialFirstStem)
    expected = model[:4](x)
    assert_close(network.module[:4](x), expected, atol=0.02 * expected.std().item(), rtol=0)


@pytest.mark.parametrize("adds", [False, True])
def test_a_module_that_reaches_between_the_layers_is_not_folded(adds):
    class Reaching(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = temporal_then_spatial(15, "same")

        def forward(self, x):
            z = self.layers[:3](x)
            return self.layers[3:](z + x[:, None] if adds else z.relu())

    model, x = Reaching().eval(), torch.randn(4, 12, 100)
    network = Network(model, (12, 100))
    network.shorten_stem(8)
    assert_close(network(x), model(x), atol=1e-5, rtol=1e-5)
    assert_close(network.frozen_copy()(x), model(x))


@pytest.mark.parametrize("order", ["interleaved", "runs", None])
def test_the_default_gives_the_same_on_eegnet_with_and_without_the_shortcuts(order, monkeypatch):
    model, found = EEGNet(n_chans=16, n_outputs=3, n_times=128, batch_norm_momentum=1), []
    model(torch.randn(16, 16, 128))
    X = 2 * torch.randn(60, 16, 128) * torch.rand(16, 1)
    for is_plain in "01":
        monkeypatch.setenv("BRAINDECODE_TTA_PLAIN", is_plain)
        found.append(TestTimeAdapter(model.eval(), order=order).predict_proba(X))
    np.testing.assert_allclose(*found, atol=1e-5)


def test_elu_keeps_its_precision_on_tiny_and_huge_values():
    layers = nn.ELU(), nn.Flatten(), nn.Linear(4000, 2)
    network = Network(nn.Sequential(*layers), (1, 4000))
    x = torch.logspace(-12, 12, 2000)
    x = torch.cat([x, -x])
    assert_close(network.module[0](x), nn.ELU()(x), atol=0, rtol=1e-6)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_changed_kernel_is_used(in_place):
    model, x = seasoned(layers_1d), torch.randn(4, 4, 800)
    network = Network(model, (4, 800))
    network(x)
    for weight in (model[0].weight, network.module[0].weight):
        with torch.no_grad():
            if in_place:
                weight.neg_()
            else:
                weight.data = -weight.data
    assert_close(network(x), model(x), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("is_plain", [False, True])
def test_the_shortcuts_can_be_switched_off(is_plain, monkeypatch):
    monkeypatch.setenv("BRAINDECODE_TTA_PLAIN", str(int(is_plain)))
    network = Network(seasoned(depthwise_2d), (4, 800))
    network.shorten_stem(8)
    replaced = {type(layer) for layer in network.module if "forward" in vars(layer)}
    assert (replaced == {nn.BatchNorm2d}) == is_plain


@pytest.mark.parametrize(
    "layer",
    [
        nn.Conv1d(1, 1, 401, padding="same"),
        nn.Conv2d(1, 4, (1, 64), padding=(0, 32)),
        nn.Conv1d(1, 1, 401, padding="valid"),
        nn.Conv2d(1, 8, (1, 64), padding=(0, 32)),
        nn.Conv1d(3, 3, 65, padding=32, groups=3),
        nn.Conv1d(1, 8, 400, 50, 200),
        nn.Conv2d(2, 4, (2, 4), padding="same", dilation=(1, 3)),
        nn.Conv2d(2, 4, (3, 40), (2, 3), (1, 20)),
    ],
)
@pytest.mark.parametrize("n_windows", [1, 3])
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_wide_padding_gives_the_same_and_is_never_left_to_onednn(layer, n_windows, monkeypatch):
    x = torch.randn(n_windows, layer.in_channels, *[5] * (layer.weight.ndim - 3), 500)
    expected, paddings, convolve = layer(x), [], nn.functional.conv2d
    monkeypatch.setattr(nn.functional, "conv2d", lambda *a: paddings.append(a[4]) or convolve(*a))
    assert_close(faster_forward(layer)(x), expected, atol=1e-5, rtol=1e-5)
    assert n_windows == 1 or paddings == [(0, 0)]


@pytest.mark.parametrize("padding", [(20,), (1,), "same", "valid"])
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_padding_that_was_changed_after_the_layer_was_made(padding):
    layer, x = nn.Conv1d(2, 3, 8, padding=2), torch.randn(3, 2, 100)
    layer.padding = padding
    assert_close(faster_forward(layer)(x), layer(x), atol=1e-5, rtol=1e-5)


def test_a_hook_between_the_layers_prevents_folding():
    model, x = seasoned(depthwise_2d), torch.randn(4, 4, 800)
    model[2].register_forward_hook(lambda *given: given[2].relu())
    network = Network(copy.deepcopy(model), (4, 800))
    network.shorten_stem(8)
    assert_close(network(x), model(x), atol=1e-4, rtol=1e-4)


def test_a_module_that_needs_the_usual_memory_order():
    class Viewing(nn.Module):
        def __init__(self):
            super().__init__()
            self.convolution, self.head = nn.Conv1d(4, 6, 9), nn.Linear(6 * 92, 2)

        def forward(self, x):
            return self.head(self.convolution(x).view(len(x), -1))

    model, x = Viewing(), torch.randn(5, 4, 100)
    assert_close(Network(model, (4, 100))(x), model(x))


@pytest.mark.parametrize("shape", [(3, 5), (3, 5, 97), (3, 5, 4, 60), (2, 300, 6)])
def test_row_moments_in_either_memory_order(shape):
    x = torch.randn(shape)
    rows = x.double().reshape(*shape[:2], -1)
    for laid_out in (x, x.movedim(1, -1).contiguous().movedim(-1, 1)):
        moments = tuple(map(torch.from_numpy, row_moments(laid_out)))
        assert_close(moments, (rows.mean(2), rows.square().mean(2)), atol=1e-5, rtol=1e-5)
