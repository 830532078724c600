"""The names that classes and functions have in a file.

A name is only ever looked up in a table: ours, a few vetted families of other libraries, or what
the user passed to `load`. It is never imported.
"""

from collections.abc import Mapping
from functools import cache
from importlib import import_module
from inspect import getattr_static, isfunction
from operator import attrgetter
from typing import Any

import gpytorch
import torch

from gpfda_torch.storage.catalogue import PLACES

CUSTOM = "custom."
_PACKAGE = __name__.partition(".")[0]
_NAME_AT = {f"{_PACKAGE}.{place}": name for name, place in PLACES.items()}
_ARITHMETIC = (
    *("abs", "atan", "atanh", "cos", "cosh", "erf", "exp", "expm1", "log", "log1p", "logit"),
    *("ones_like", "reciprocal", "relu", "sigmoid", "sin", "sinh", "sqrt", "square", "tan", "tanh"),
    "zeros_like",
)
_ACTIVATIONS = ("elu", "gelu", "leaky_relu", "relu", "sigmoid", "silu", "softplus", "tanh")


def name_of(code: Any) -> str:
    """The name for a class or a function. Raises `ValueError` if it can have none."""
    if name := _known_name(code):
        return name
    if _package_of(code) == _PACKAGE:
        raise ValueError(f"{code.__qualname__}, which is not in storage/catalogue.py")
    if isfunction(code) and (code.__name__ == "<lambda>" or code.__closure__):
        what = "a lambda" if code.__name__ == "<lambda>" else f"the closure {code.__name__}"
        raise ValueError(
            f"{what} ({code.__code__.co_filename}, line {code.__code__.co_firstlineno}), and a "
            "file holds no code. Use a function defined with def at the top of a module, or a "
            "torch.nn.Module, and pass that to gf.load in custom="
        )
    return CUSTOM + code.__name__


def named(name: str, custom: Mapping[str, Any]) -> Any:
    """The inverse of `name_of`."""
    if name.startswith(CUSTOM):
        return custom[name.removeprefix(CUSTOM)]
    if name in PLACES:
        module, attribute = PLACES[name].split(":")
        return attrgetter(attribute)(import_module(f"{_PACKAGE}.{module}"))
    if name not in _vetted():
        raise ValueError(
            f"{name!r} is nothing that a file may name with the installed gpfda_torch, GPyTorch "
            "and torch. If newer ones wrote the file, upgrade them"
        )
    return _vetted()[name]


def known_base(kind: type) -> str | None:
    """The name of the nearest ancestor that has one, whose migrations apply to `kind` too."""
    return next(filter(None, map(_known_name, kind.__mro__)), None)


def method_of(owner: Any, name: str) -> Any:
    """A bound method that a file may name: a user's own, or a fitted function such as PACE's."""
    function = getattr_static(type(owner), name, None)
    package = _package_of(function)
    is_fitted_function = package == _PACKAGE and name.endswith("_") and not name.startswith("_")
    is_arc_default = package == "gpytorch" and name == "default_delta_func"
    is_users = package not in (_PACKAGE, "gpytorch", "torch") and any(
        name in vars(kind) and _is_users(kind) for kind in type(owner).__mro__
    )
    if not (isfunction(function) and (is_fitted_function or is_arc_default or is_users)):
        raise ValueError(
            f"the method {type(owner).__name__}.{name}, which a file may not name. Call it from a "
            "function or a module of your own"
        )
    return function.__get__(owner)


def _is_users(kind: type) -> bool:
    libraries = (_PACKAGE, "builtins", "gpytorch", "numpy", "pandas", "sklearn", "torch", "xarray")
    return _package_of(kind) not in libraries


def _known_name(code: Any) -> str | None:
    place = f"{getattr(code, '__module__', '')}:{getattr(code, '__qualname__', '')}"
    vetted = (name for name, known in _vetted().items() if known is code)
    return _NAME_AT.get(place) or next(vetted, None)


def _package_of(code: Any) -> str:
    return (getattr(code, "__module__", None) or "").partition(".")[0]


@cache
def _vetted() -> dict[str, Any]:
    """Other libraries' layers and arithmetic, by their public names. They only compute."""
    families = [torch.nn, gpytorch.kernels, gpytorch.kernels.keops, gpytorch.means]
    families += [gpytorch.priors, gpytorch.constraints, gpytorch.likelihoods]
    table = {
        f"{family.__name__}.{name}": kind
        for family in families
        for name, kind in vars(family).items()
        if isinstance(kind, type) and issubclass(kind, torch.nn.Module)
        if not name.startswith("_") and not issubclass(kind, torch.nn.DataParallel)
    }
    table |= {f"torch.{name}": getattr(torch, name) for name in _ARITHMETIC}
    table |= {f"torch.nn.functional.{n}": getattr(torch.nn.functional, n) for n in _ACTIVATIONS}
    divergence = gpytorch.kernels.GaussianSymmetrizedKLKernel
    with torch.device("cpu"):
        table["gpytorch.symmetrized_kl"] = divergence().distance_function
    return table | {
        "gpytorch.HomoskedasticNoise": gpytorch.likelihoods.noise_models.HomoskedasticNoise,
        "gpytorch.IndependentModelList": gpytorch.models.IndependentModelList,
        "gpytorch.inv_sigmoid": gpytorch.utils.transforms.inv_sigmoid,
        "gpytorch.inv_softplus": gpytorch.utils.transforms.inv_softplus,
    }
