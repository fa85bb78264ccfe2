"""An adapter in one file: the weights, the profile and the settings, with no pickle."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.frozen import FrozenEstimator
from torch import nn

from ..engine import Recipe
from ..engine.decision import Decision
from ..inputs import Sequences, Signal
from ..methods import METHODS, Frozen, Method
from ..migrations.adapters import upgraded_adapter
from ..network.probing import agree
from ..network.weights import weights_of, with_weights
from ..profile import SourceProfile
from ..smoothing import HMM, Median
from ..supervised.calibration import Calibration
from ..utils import storage
from ..utils.storage import PathLike
from .source.architectures import build, describe

_SETTINGS = {cls.__name__: cls for cls in (*METHODS.values(), Median, HMM, Sequences, Signal)}
_PLAIN = ("output", "mode", "order", "align", "random_state")
_GIVE_ARCHITECTURE = (
    "Pass architecture= with a network that is built as the saved one was, or --architecture "
    "module:function on the command line."
)


def save(path: PathLike, recipe: Recipe) -> None:
    """Write a recipe."""
    if callable(recipe.output):
        raise ValueError(
            "A function as output= cannot be saved. Use an index or a key, or wrap the network in "
            "a module whose forward returns the scores."
        )
    module = recipe.module
    weights = weights_of(module)
    if odd := [name for name, value in weights.items() if not isinstance(value, torch.Tensor)]:
        raise ValueError(
            f"The network's state {odd[0]!r} is no tensor. Make it a buffer to save it."
        )
    if any(map(nn.parameter.is_lazy, module.parameters())):
        raise ValueError(
            "The network has lazy parameters that were never initialised, so it is not trained. "
            "Train it or load its weights before you save it."
        )
    decision, recipe = recipe.decision, replace(recipe, decision=Decision())
    labels, response = decision.labels, _response(recipe)
    is_plain = decision.threshold == 0.5 and _responds_alike(
        replace(recipe, decision=decision), response
    )
    if not is_plain or (not response and decision.reading and decision.reading.nonlinearity):
        raise ValueError(
            "The estimator's predict_nonlinearity or threshold changes its module's answers, and "
            "only the module can be saved. Put that step into the module's forward."
        )
    content = {
        "weights": weights,
        "architecture": describe(module),
        "class_name": type(module).__name__,
        "response": response,
        "profile": recipe.profile and recipe.profile._content(),
        "classes": None if recipe.profile or labels is None else labels.tolist(),
        "method": _described(recipe.method),
        "smoothing": _described(recipe.smoothing),
        "sequence": _described(recipe.sequence),
        "signal": _described(recipe.signal),
        "output": recipe.output,
        "mode": recipe.mode,
        "order": recipe.order,
        "align": recipe.align,
        "calibration": recipe.calibration and vars(recipe.calibration),
        "random_state": recipe.seed,
    }
    if content["architecture"] is not None and not _rebuilds(content, recipe):
        content["architecture"] = None  # it was changed after it was built
    storage.write(path, "adapter", content)


def load(path: PathLike, architecture: nn.Module | None, method: Any) -> dict[str, Any]:
    """Read the arguments of the adapter that was saved."""
    if architecture is not None and not isinstance(architecture, nn.Module):
        raise TypeError(f"architecture must be a torch.nn.Module, got {architecture!r:.80}.")
    content = upgraded_adapter(storage.read(path, "adapter"), path)
    method = _method(content["method"], method, path)
    try:
        settings = {name: _made(content[name]) for name in ("smoothing", "sequence", "signal")}
        settings["method"] = _made(content["method"]) if method is None else method
        settings |= {name: content[name] for name in _PLAIN}
        settings["calibration"] = content["calibration"] and Calibration(**content["calibration"])
        profile = content["profile"] and SourceProfile._from_content(content["profile"])
        if architecture is None and content["architecture"] is not None:
            architecture = build(content["architecture"])
    except (ValueError, TypeError, LookupError, AttributeError, AssertionError) as error:
        raise ValueError(
            f"{path} is no adapter that this release can build: {error}. Upgrade braindecode-tta, "
            "or save it again."
        ) from error
    if architecture is None:
        raise ValueError(
            f"{path} holds a {content['class_name']}, which cannot be built from the file alone. "
            f"{_GIVE_ARCHITECTURE}"
        )
    module = _trained(architecture, content["weights"], path)
    recipe = Recipe(module, Frozen(), sequence=settings["sequence"], output=settings["output"])
    if not _responds_alike(recipe, content["response"]):
        raise ValueError(
            f"The weights in {path} fit this architecture, but it computes something else than the "
            f"saved network did. Check its activations and options. {_GIVE_ARCHITECTURE}"
        )
    return {"model": _labelled(module, content["classes"]), "profile": profile, **settings}


def _described(settings: Any) -> dict[str, Any] | None:
    if settings is None:
        return None
    name, described = type(settings).__name__, storage.settings_of(settings)
    if isinstance(settings, Method) and _SETTINGS.get(name) is not type(settings):
        for key, value in settings.get_params().items():
            if not _is_plain(value):
                raise ValueError(
                    f"{name}'s parameter {key}={value!r:.60} cannot be saved. Use numbers, text, "
                    "None, and tuples or dicts of these."
                )
        return described | {"class module": type(settings).__module__, "class": f"own {name}"}
    if _SETTINGS.get(name) is not type(settings):
        raise ValueError(
            f"{name} is not one of the package's own, and cannot be saved. Save the adapter "
            "without it, and set it again after loading."
        )
    return described


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple | list | dict):
        has_names = not isinstance(value, dict) or all(isinstance(key, str) for key in value)
        return has_names and all(
            map(_is_plain, value.values() if isinstance(value, dict) else value)
        )
    return value is None or isinstance(value, bool | int | float | str | np.generic)


def _method(saved: dict[str, Any], given: Any, path: PathLike) -> Any:
    """Make a user's own method from the class that the caller names; None for one of ours."""
    name, is_own = saved["class"].removeprefix("own "), saved["class"].startswith("own ")
    if given is None and is_own:
        raise ValueError(
            f"{path} was saved with {name}, which is not one of the package's methods, and loading "
            f"imports nothing. Pass method={name}, or --method {saved['class module']}:{name}."
        )
    if not isinstance(given, type):
        return given
    if not (issubclass(given, Method) and given.__name__ == name):
        raise ValueError(
            f"{path} was saved with {name}, not with {given.__name__}. To replace the method, pass "
            f"an instance: method={given.__name__}()."
        )
    return given(**{key: v for key, v in saved.items() if key not in ("class", "class module")})


def _made(described: dict[str, Any] | None) -> Any:
    if described is None:
        return None
    parameters = dict(described)
    if (name := parameters.pop("class")) not in _SETTINGS:
        raise ValueError(f"it names the unknown method {name!r:.60}")
    return _SETTINGS[name](**parameters)


def _trained(
    architecture: nn.Module, weights: dict[str, torch.Tensor], path: PathLike
) -> nn.Module:
    is_double = any(value.dtype == torch.float64 for value in weights.values() if value.ndim > 1)
    return with_weights(architecture, weights, path, dtype=torch.float64 if is_double else None)


def _response(recipe: Recipe, shape: tuple[int, ...] | None = None) -> dict[str, Any] | None:
    """Run the network on seeded noise, by which another architecture can be told from it."""
    layout = recipe.layout
    if shape is None and layout.n_chans and layout.n_times:
        shape = recipe.profile.window_shape if recipe.profile else (layout.n_chans, layout.n_times)
    if shape is None:
        return None
    with torch.inference_mode(False), torch.no_grad():
        network = replace(recipe, device="cpu").network(shape)
        # From NumPy, whose seeded values are the same on every machine.
        noise = np.random.default_rng(0).standard_normal(network.noise().shape)
        logits = network(torch.from_numpy(noise).to(network.dtype)).float()
    return {"shape": shape, "logits": logits.nan_to_num()}


def _responds_alike(recipe: Recipe, saved: dict[str, Any] | None) -> bool:
    response = saved and _response(recipe, saved["shape"])
    return not (saved and response) or agree(saved["logits"], response["logits"], 1e-2)


def _rebuilds(content: dict[str, Any], recipe: Recipe) -> bool:
    try:
        if (built := build(content["architecture"])) is None:
            return False
        module = _trained(built, content["weights"], "")
        layers = [
            [type(p).__name__.removeprefix("Lazy") for p in m.modules() if not list(p.children())]
            for m in (module, recipe.module)
        ]
        # With no known input to compare on, the kinds of layer are all there is to go by.
        is_alike = content["response"] is not None or layers[0] == layers[1]
        return is_alike and _responds_alike(
            replace(recipe, module=module, profile=None, calibration=None), content["response"]
        )
    except (ValueError, TypeError):  # load then asks for architecture=
        return False


def _labelled(module: nn.Module, classes: tuple[Any, ...] | None) -> Any:
    """Give a module its labels, in the way that scikit-learn's clone keeps."""
    if classes is None or classes == tuple(range(len(classes))):
        return module
    from braindecode import EEGClassifier  # slow to import

    return FrozenEstimator(
        EEGClassifier(module, classes=list(classes), predict_nonlinearity=None).initialize()
    )
