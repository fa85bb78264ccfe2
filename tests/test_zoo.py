"""Every classifier in braindecode that needs no download."""

import inspect

import pytest
import torch
from braindecode.models import util
from numpy.testing import assert_allclose

from braindecode_tta import TestTimeAdapter
from braindecode_tta.methods import ATTA, GatedTent, Prototype
from braindecode_tta.network.norms import is_norm
from tests import helpers

# One layer of a deep stack shows as much as twelve.
DEPTHS = ["depth", "n_layers", "n_layer", "num_layers", "transformer_layers", "num_res_layers"]
WIDTHS = {"EEGInceptionMI": {"n_filters": 8}}
SIGNALS = {"CodeBrain": {"n_chans": 3, "n_times": 400}}
ZOO = [
    pytest.param(name, required, SIGNALS.get(name, signal), id=name)
    for name, required, signal in util.models_mandatory_parameters
    if name not in (*util.non_classification_models, "REVE")  # REVE downloads a file
]


@pytest.mark.parametrize(("name", "required", "signal"), ZOO)
@pytest.mark.filterwarnings("ignore")
def test_zoo(name, required, signal):
    sizes = util._get_signal_params(signal)
    cls = {**util.models_dict, **util.interpolated_models_dict}[name]
    # An interpolating model hands its arguments on to the class that it wraps.
    accepted = {key for base in cls.__mro__ for key in inspect.signature(base.__init__).parameters}
    shallow = {key: 1 for key in DEPTHS if key in accepted} | WIDTHS.get(name, {})
    model = cls(**util._get_signal_params(signal, required), **shallow).eval()
    X = torch.randn(2, sizes["n_chans"], sizes["n_times"])
    with torch.no_grad():
        # Some networks start with tied classes, where entropy has no slope to go down.
        if (spread := model(X).std(1).mean()) < 0.01:
            for parameter in model.final_layer.parameters():
                parameter /= spread
        scores = torch.cat([model(window[None]) for window in X])
    expected = scores.reshape(*scores.shape[:2], -1).mean(2).softmax(1)
    frozen = TestTimeAdapter(model, "frozen").predict_proba(X)
    assert_allclose(frozen, expected, atol=1e-4)

    has_scales = any(is_norm(m) and list(m.parameters()) for m in model.modules())
    for method in (
        GatedTent(batch_size=2, gate=False, reset=False, lr=0.01),
        ATTA(batch_size=2, lr=0.01),
        Prototype(bank_size=1, step_every=2, rails=False, lr=0.01, weight_decay=0),
    ):
        stream = TestTimeAdapter(model, method).stream()
        try:
            probabilities = stream.push(X)
        except ValueError as error:
            refusal = str(error)
        else:
            assert_allclose(probabilities.sum(1), [1, 1])
            # Adam's first step is the learning rate wherever there is a gradient, and else zero.
            moves = [(item.values - item.source).abs() for item in helpers.learners(stream)]
            assert all(move.max() > 0.005 for move in moves if len(move))
            assert any(map(len, moves)) == has_scales
            continue
        if "nothing to adapt" in refusal:
            assert not has_scales
        else:
            assert "Cannot find the classification head" in refusal
            assert not isinstance(method, GatedTent)
