"""Torch and GPyTorch modules as parameters, buffers, children and attributes.

Their bookkeeping is private to those libraries, so it is not stored. A module starts as a new
instance of their base class, and gets its parts through the public `register_*` methods.
"""

from functools import cache
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import ExactGP
from torch.nn import Module
from torch.nn.utils.parametrize import is_parametrized

from gpfda_torch.storage.attributes import own_attributes, set_attributes
from gpfda_torch.storage.priors import place_prior, placed_priors

# Each base class, with the attributes of its own that are state: {public name: where it is kept}.
_BASES: dict[type, dict[str, str]] = {
    Kernel: {"ard_num_dims": "ard_num_dims", "batch_shape": "_batch_shape"},
    ExactGP: {"train_inputs": "train_inputs", "train_targets": "_train_targets"},
    gpytorch.Module: {},
    Module: {},
}
_CACHES = ("_cached_kernel_mat", "_cached_kernel_inv_root", "_memoize_cache")


def describe_module(module: Module) -> dict[str, Any]:
    """The state of `module`. Each key has its role as a prefix, unless it is a plain attribute."""
    if is_parametrized(module) or module._forward_hooks or module._forward_pre_hooks:
        raise ValueError("a module with hooks or parametrisations, which are code. Remove them")
    base = _base_of(type(module))
    skipped = {*_bookkeeping(base), *_CACHES}
    state = {name: own for name, own in own_attributes(module).items() if name not in skipped}
    state |= {name: vars(module)[kept] for name, kept in _BASES[base].items()}
    state["training"] = module.training
    # The public iterators skip parts that are None or appear twice.
    state |= {f"parameter:{name}": own for name, own in module._parameters.items()}
    for name, own in module._buffers.items():
        is_unlisted = name in module._non_persistent_buffers_set  # in the state_dict
        state[f"{'unlisted_buffer' if is_unlisted else 'buffer'}:{name}"] = own
    state |= {f"module:{name}": own for name, own in module._modules.items()}
    if isinstance(module, gpytorch.Module):
        for name in module._parameters:
            if module.constraint_for_parameter_name(name) is not None:
                state[f"constrained:{name}"] = True
        state |= {f"prior:{name}": place for name, place in placed_priors(module).items()}
        state |= {f"loss_term:{name}": True for name in module._added_loss_terms}
    return state


def blank_module(kind: type) -> Any:
    """A `kind` on which only the constructor of the library's base class has run."""
    base = _base_of(kind)
    module = ExactGP(None, None, GaussianLikelihood()) if base is ExactGP else base()
    module.__class__ = kind
    return module


def restore_module(module: Any, state: dict[str, Any]) -> None:
    """Give a blank `module` the `state` from `describe_module`."""
    base, plain = _base_of(type(module)), {}
    for key, value in state.items():
        match key.split(":", 1):
            case ["parameter", name]:
                module.register_parameter(name, value)
            case ["buffer" | "unlisted_buffer" as role, name]:
                module.register_buffer(name, value, persistent=role == "buffer")
            case ["module", name]:
                module.add_module(name, value)
            case ["constrained", name]:
                _constrain(module, name)
            case ["prior", name]:
                place_prior(module, name, value)
            case ["loss_term", name]:
                module.register_added_loss_term(name)
            case ["batch_shape"] if isinstance(module, Kernel):
                Kernel.batch_shape.fset(module, value)  # a subclass may have made it read-only
            case [name] if name == "training" or name in _BASES[base]:
                setattr(module, name, value)
            case [name] if name not in _bookkeeping(base):
                plain[name] = value
            case _:
                raise ValueError(f"a module has no part {key!r}")
    set_attributes(module, plain)
    if type(module).__module__.startswith("torch."):
        module.__setstate__(vars(module))  # where torch fills in what its older layers lacked


def _constrain(module: gpytorch.Module, name: str) -> None:
    parameter = module.get_parameter(name)
    fitted, parameter.data = parameter.data, parameter.data.clone()
    # This writes the constraint's initial value, if it has one, into the parameter.
    module.register_constraint(name, module.get_submodule(f"{name}_constraint"))
    parameter.data = fitted


def _base_of(kind: type) -> type:
    return next(base for base in _BASES if issubclass(kind, base))


@cache
def _bookkeeping(base: type) -> frozenset[str]:
    with torch.device("cpu"):
        return frozenset(vars(blank_module(base)))
