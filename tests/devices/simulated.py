"""A second torch device that computes on the host, under CUDA's rules on mixing devices.

`register` changes torch for the rest of the process, so only a subprocess may call it. Torch lets
Python supply its spare backend. Each tensor there is an empty shell around a CPU tensor, and every
operation on one passes through `_dispatch`, which can therefore check and count them.
"""

import sys
from collections import Counter
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache, partial

import torch
from torch.utils import backend_registration

NAME = "simulated"
IS_SUPPORTED = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")

# CUDA hands the host a value, a size or an error code for each of these.
_WAITING = {
    *("_local_scalar_dense", "is_nonzero", "equal", "allclose"),
    *("nonzero", "masked_select", "bincount", "_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
}
_SUBSCRIPTS = {"index", "index_put", "index_put_", "_index_put_impl_"}
# Torch builds other new tensors from `empty`, and then fills them.
_FACTORIES = (
    *("empty.memory_format", "empty_strided", "scalar_tensor", "eye.default", "eye.m"),
    *("arange.default", "arange.start", "arange.start_step", "linspace", "logspace"),
    *("randperm", "tril_indices", "triu_indices"),
)


class DeviceFault(AssertionError):
    """Something that CUDA would have refused."""


@dataclass
class Activity:
    """What the device was asked to do. The counters are by the line that asked."""

    free_bytes: int = 2**35
    has_float64: bool = True
    operations: Counter = field(default_factory=Counter)  # by name
    waits: Counter = field(default_factory=Counter)
    faults: Counter = field(default_factory=Counter)


_now = Activity()


@contextmanager
def watch(**hardware):
    """Count what happens on the device. Faults are raised at the end, so none is swallowed."""
    global _now
    outer, _now = _now, Activity(**hardware)
    try:
        yield _now
    finally:
        inner, _now = _now, outer
    if inner.faults:
        raise DeviceFault("\n".join(inner.faults))


def _caller():
    frame = sys._getframe()
    while frame := frame.f_back:
        if (module := frame.f_globals.get("__name__", "")).startswith("gpfda_torch."):
            return f"{module}:{frame.f_lineno}"
    return "outside gpfda_torch"


def _fault(message):
    _now.faults[f"{message}, at {_caller()}"] += 1


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if host.dtype == torch.float64 and not _now.has_float64:
            raise TypeError(f"This device has no float64, asked for at {_caller()}.")
        shell = cls._make_wrapper_subclass(
            cls,
            host.size(),
            host.stride(),
            host.storage_offset(),
            dtype=host.dtype,
            device=f"{NAME}:0",
        )
        shell.host = host
        return shell

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _dispatch(operation, *args, **kwargs or {})

    def __setattr__(self, name, value):
        super().__setattr__(name, value)
        if name == "data":
            self.host = value.host

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        vars(twin).update({name: own for name, own in vars(self).items() if name != "host"})
        return memo.setdefault(id(self), twin)

    def __repr__(self):
        return f"{self.host} on {self.device}"

    def __format__(self, spec):
        return self.detach().cpu().__format__(spec)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            _fault("NumPy was given a tensor on the device")
        return self.cpu().numpy(force=force)


def _unwrap(value, seen):
    """`value` with host tensors in place of the device's. All its tensors are added to `seen`."""
    if isinstance(value, torch.Tensor):
        seen.append(value)
        return value.host if type(value) is DeviceTensor else value
    if isinstance(value, list | tuple):
        return [_unwrap(own, seen) for own in value]
    return value


def _wrap(value, written):
    """The result on the device. An argument that was `written` to is returned as itself."""
    if isinstance(value, list | tuple):
        return type(value)(_wrap(own, written) for own in value)
    if not isinstance(value, torch.Tensor):
        return value
    for argument in written:
        if argument is value:
            return argument
        if getattr(argument, "host", None) is value:
            if (argument.shape, argument.stride()) != (value.shape, value.stride()):
                argument.data = DeviceTensor(value)
            return argument
    return DeviceTensor(value)


@cache
def _describe(operation):
    return operation.overloadpacket.__name__, operation._schema.is_mutable


def _dispatch(operation, /, *args, **kwargs):
    (name, writes), tensors = _describe(operation), []
    host_args = _unwrap(args, tensors)
    host_kwargs = {key: _unwrap(value, tensors) for key, value in kwargs.items()}
    is_download = False
    if kwargs.get("device") is not None:
        is_download, host_kwargs["device"] = kwargs["device"].type == "cpu", "cpu"
    if kwargs.get("generator") is not None:
        _fault(f"{name} was given the CPU's generator")
    if any(type(own) is not DeviceTensor for own in tensors):
        _check_mixing(name, writes, args, tensors)
    if _waits(name, args, kwargs, is_download):
        _now.waits[_caller()] += 1
    _now.operations[name] += 1
    result = operation(*host_args, **host_kwargs)
    return result if is_download else _wrap(result, tensors if writes else ())


def _check_mixing(name, writes, args, tensors):
    """CUDA takes from the CPU only copies, subscripts, and scalars that are not written to."""
    if name in ("copy_", "_has_compatible_shallow_copy_type"):
        return
    if name in _SUBSCRIPTS:
        tensors, writes = [args[0], *args[2:3]], True
    on_host = [own for own in tensors if type(own) is not DeviceTensor]
    if any(own.dim() or (writes and own is args[0]) for own in on_host):
        _fault(f"{name} mixed tensors on the CPU and on the device")


def _waits(name, args, kwargs, is_download):
    if name in _SUBSCRIPTS:
        return any(type(own) is DeviceTensor and own.dtype == torch.bool for own in args[1])
    if name == "copy_":
        return type(args[0]) is not DeviceTensor
    if name == "repeat_interleave":
        return kwargs.get("output_size") is None
    return name in _WAITING or (name == "_to_copy" and is_download)


def _upload(source, target, non_blocking=False):
    _unwrap(target, []).copy_(_unwrap(source, []))
    return target


@cache
def register():
    """Add the device to torch. Its kernels last as long as the result, which the cache keeps."""
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    torch.autograd.set_multithreading_enabled(False)  # it has no streams for a thread to wait on
    backend = getattr(torch, NAME)
    backend.mem_get_info = lambda device: (_now.free_bytes, 2**40)
    backend.memory_reserved = backend.memory_allocated = lambda device: 0
    # Checkpoints and `fork_rng` ask for these. Random numbers come from the CPU's generator.
    backend.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    backend.get_rng_state = lambda device=None: torch.get_rng_state()
    backend.set_rng_state = lambda state, device=None: torch.set_rng_state(state)
    backend.device = lambda index: nullcontext()
    library = torch.library.Library("aten", "IMPL")
    library.impl("_copy_from", _upload, "PrivateUse1")
    for factory in _FACTORIES:
        name, _, overload = factory.partition(".")
        operation = getattr(getattr(torch.ops.aten, name), overload or "default")
        library.impl(operation, partial(_dispatch, operation), "PrivateUse1")
    return library
