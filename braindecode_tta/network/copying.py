"""Copy, pickle and identify modules without touching them."""

import copy
import hashlib
import io
import pickle
import warnings
from typing import Any

import cloudpickle
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parametrize


def bare(module: nn.Module) -> nn.Module:
    """Take a module out of torch's wrappers, which change how it runs and not what it gives."""
    if isinstance(module, nn.DataParallel | DistributedDataParallel):
        return bare(module.module)
    inner = getattr(module, "_orig_mod", module)  # that of torch.compile
    return module if inner is module else bare(inner)


def script_advice(module: nn.Module) -> str:
    """Explain why no layer can be reached in a TorchScript module; empty for any other."""
    if not any(isinstance(part, torch.jit.ScriptModule) for part in module.modules()):
        return ""
    return (
        " This network is TorchScript, whose layers cannot be reached: load its weights into the "
        "original Python class, or use method='auto', which corrects the input."
    )


def copy_module(module: nn.Module) -> nn.Module:
    """Deep-copy a module, even one that is wrapped or stores non-leaf tensors."""
    memo: dict[int, Any] = {}
    for part in module.modules():
        _detach_into(memo, list(vars(part).values()))
    with torch.inference_mode(False), torch.no_grad():  # TorchScript copies by cloning
        duplicate = copy.deepcopy(bare(module), memo)
    for part in list(duplicate.modules()):
        # Compiled code is bound to the original, and would ignore our changes to the copy.
        vars(part).pop("_compiled_call_impl", None)
        for name, child in part.named_children():
            if bare(child) is not child:
                setattr(part, name, bare(child))
    return duplicate


def _detach_into(memo: dict[int, Any], value: Any) -> None:
    """Give ``deepcopy`` a ready copy of each non-leaf tensor, which it would refuse."""
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            _detach_into(memo, item)
    elif isinstance(value, Tensor) and not value.is_leaf:
        with torch.inference_mode(False):
            memo[id(value)] = value.detach().clone()


def fingerprint(module: nn.Module) -> str:
    """Digest the weights and buffers, whatever their device, precision or names."""
    digest = hashlib.sha256()
    for value in module.state_dict().values():
        if isinstance(value, Tensor) and not nn.parameter.is_lazy(value):
            values = value.detach().cpu()
            digest.update((values if values.is_complex() else values.float()).numpy().tobytes())
    return digest.hexdigest()


class Portable:
    """Pickles as the object that it holds, even one with parametrized layers (``EEGNet``)."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __reduce__(self) -> tuple[Any, ...]:
        buffer = io.BytesIO()
        _Pickler(buffer).dump(self.content)
        return pickle.loads, (buffer.getvalue(),)

    @staticmethod
    def open(value: Any) -> Any:
        """Return the content, whether or not the holder has been through a pickle."""
        return value.content if isinstance(value, Portable) else value


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, Tensor) and obj.device.type not in ("cpu", "meta"):
            is_parameter = isinstance(obj, nn.Parameter)
            return _placed, (obj.detach().cpu(), str(obj.device), is_parameter, obj.requires_grad)
        if isinstance(obj, nn.Module) and parametrize.is_parametrized(obj):
            return _rebuild, (parametrize.type_before_parametrizations(obj), vars(obj))
        if hasattr(obj, "cuda_dependent_attributes_") and not isinstance(obj, type):
            # A skorch net would hand its module to the plain pickler.
            return object.__new__, (type(obj),), vars(obj), None, None, _set_attributes
        return super().reducer_override(obj)


def _set_attributes(obj: Any, attributes: dict[str, Any]) -> None:
    vars(obj).update(attributes)
    obj.device = usable_device(obj.device)


def usable_device(device: Any) -> Any:
    """Give the CPU in place of a device that this machine lacks, as skorch does in unpickling."""
    if device is None or (own := torch.device(device)).type in ("cpu", "meta"):
        return device
    if (own.index or 0) < torch.get_device_module(own).device_count():
        return device
    warnings.warn(f"This machine has no device {str(own)!r}, so the CPU is used.", stacklevel=2)
    return "cpu"


def _placed(values: Tensor, device: str, is_parameter: bool, requires_grad: bool) -> Tensor:
    values = values.to(usable_device(device))
    return nn.Parameter(values, requires_grad) if is_parameter else values


def _rebuild(cls: type[nn.Module], attributes: dict[str, Any]) -> nn.Module:
    module = cls.__new__(cls)
    vars(module).update(attributes)
    saved: Any = module._modules.pop("parametrizations")
    for name, chain in saved.items():
        # Registering a stand-in makes torch build the class and property that the chain needs.
        module.register_buffer(name, torch.zeros((), device="meta"))
        parametrize.register_parametrization(module, name, nn.Identity(), unsafe=True)
        module.get_submodule("parametrizations").add_module(name, chain)
    return module
