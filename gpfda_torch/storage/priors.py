"""Priors and constraints as their constructors' arguments, and what each prior is placed on."""

import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import IndexKernel
from gpytorch.priors import LKJCovariancePrior, MultivariateNormalPrior, Prior, UniformPrior
from torch import Tensor

# Arguments that the object keeps under another name.
_KEPT_AS = {name: f"_{name}" for name in ("inv_transform", "transform", "validate_args")}
_BOUNDS = ("lower_bound", "upper_bound")


def is_constructed(kind: type) -> bool:
    """Whether a `kind` is stored as arguments. A user's subclass may take any, so it is not."""
    is_known = kind.__module__.partition(".")[0] in ("gpytorch", "gpfda_torch")
    return is_known and issubclass(kind, Prior | Interval)


def arguments(value: Any) -> dict[str, Any]:
    """What to pass to `construct` for a prior or constraint like `value`."""
    special, found = _special_arguments(value), {}
    for name, declared in inspect.signature(type(value)).parameters.items():
        own = special[name] if name in special else getattr(value, _KEPT_AS.get(name, name))
        # The default softplus is a module, and a copy of it equals it only in print.
        if isinstance(own, Tensor) or repr(own) != repr(declared.default):
            found[name] = own
    if isinstance(value, Interval):  # as arrays, since constraints are made on the CPU
        found |= {name: getattr(value, name).numpy(force=True) for name in _BOUNDS}
    return found


def construct(kind: type, state: dict[str, Any]) -> Any:
    """The inverse of `arguments`."""
    if not issubclass(kind, Interval):
        return kind(**state)
    taken = inspect.signature(kind).parameters
    constraint = kind(**{name: own for name, own in state.items() if name in taken})
    for name in _BOUNDS:  # which the constructor has rounded to the default dtype
        setattr(constraint, name, torch.from_numpy(state[name]))
    return constraint


def _special_arguments(value: Any) -> dict[str, Any]:
    if isinstance(value, Interval):
        raw = value.initial_value
        return {"initial_value": None if raw is None else value.transform(raw).numpy(force=True)}
    if isinstance(value, UniformPrior):
        return {"a": value.low, "b": value.high}
    if isinstance(value, MultivariateNormalPrior):
        root = value.get_buffer("_unbroadcasted_scale_tril")  # reading scale_tril recurses
        return {"scale_tril": root, "covariance_matrix": None, "precision_matrix": None}
    if isinstance(value, LKJCovariancePrior):
        inner = arguments(value.correlation_prior)
        return {"validate_args": False, **inner}
    return {}


def placed_priors(module: gpytorch.Module) -> dict[str, dict[str, Any]]:
    """What each of the module's own priors is on: an attribute, or a function and its setter."""
    placed: dict[str, dict[str, Any]] = {}
    for name, _, _, value, setter in module.named_priors():
        if "." in name:
            continue
        attribute = _attribute_read_by(value)
        if attribute and (setter is None or _can_set(module, attribute)):
            placed[name] = {"attribute": attribute, "settable": setter is not None}
        elif isinstance(module, IndexKernel) and name == "IndexKernelPrior":
            placed[name] = {"value": task_covariance, "setter": None}
        else:
            placed[name] = {"value": value, "setter": setter}
    return placed


def place_prior(module: gpytorch.Module, name: str, place: dict[str, Any]) -> None:
    """Register the child `name` as a prior, as an entry of `placed_priors` says."""
    if attribute := place.get("attribute"):
        if attribute.startswith("__"):
            raise ValueError(f"a prior cannot be on {attribute}")
        setter = partial(_write, attribute) if place["settable"] else None
        place = {"value": partial(_read, attribute), "setter": setter}
    module.register_prior(name, module.get_submodule(name), place["value"], place["setter"])


def task_covariance(kernel: IndexKernel) -> Tensor:
    """What the prior of an `IndexKernel` is on."""
    return kernel.covar_matrix.to_dense()


class _Reading(NamedTuple):
    attribute: str


class _Probe:
    def __getattr__(self, attribute: str) -> _Reading:
        return _Reading(attribute)


def _attribute_read_by(function: Callable[[Any], Any]) -> str | None:
    """GPyTorch ties priors to values with the likes of ``lambda m: m.period``: find "period"."""
    is_stock = getattr(function, "__module__", "").startswith("gpytorch.")
    if is_stock and (getter := re.fullmatch(r"_(\w+)_param", function.__name__)):
        return getter[1]  # the method behind the property of that name
    try:
        result = function(_Probe())
    except Exception:  # It does more than read, and may fail on the probe in any way.
        return None
    return result.attribute if isinstance(result, _Reading) else None


def _can_set(module: gpytorch.Module, attribute: str) -> bool:
    declared = getattr(type(module), attribute, None)
    return not isinstance(declared, property) or declared.fset is not None


def _read(attribute: str, module: gpytorch.Module) -> Tensor:
    return getattr(module, attribute)


def _write(attribute: str, module: gpytorch.Module, value: Any) -> None:
    module.initialize(**{attribute: value})
