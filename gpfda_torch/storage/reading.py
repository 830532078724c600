"""Put an estimator together from the contents of a file."""

from collections.abc import Mapping
from typing import Any

import torch

from gpfda_torch.storage.attributes import is_named_tuple, set_attributes
from gpfda_torch.storage.contents import Contents
from gpfda_torch.storage.modules import blank_module, restore_module
from gpfda_torch.storage.names import named
from gpfda_torch.storage.priors import construct, is_constructed
from gpfda_torch.storage.recipes import RECIPES


def assemble(contents: Contents, custom: Mapping[str, Any], device: torch.device | None) -> Any:
    """What `contents` describe, with its tensors on `device`, or else on the CPU."""
    # Tensors made in inference mode could never be trained or given standard errors.
    with torch.inference_mode(False), torch.device("cpu"):
        return _Reader(contents, custom, device).decode(contents.root)


class _Reader:
    def __init__(
        self, contents: Contents, custom: Mapping[str, Any], device: torch.device | None
    ) -> None:
        self._contents, self._custom, self._device = contents, custom, device
        self._made: dict[int, Any] = {}

    def decode(self, value: Any) -> Any:
        match value:
            case list():
                return [self.decode(own) for own in value]
            case {"float": text}:
                return float(text)
            case {"tuple": items}:
                return tuple(self.decode(items))
            case {"dict": pairs}:
                return dict(self.decode(pairs))
            case {"array": index}:  # a copy, since equal arrays are stored once
                array = self._contents.arrays[index]
                return array.astype(array.dtype.newbyteorder("="))
            case {"name": name}:
                return named(name, self._custom)
            case {"record": index}:
                if index not in self._made:
                    self._made[index] = self._make(index)
                return self._made[index]
            case dict():
                raise ValueError(f"{list(value)} is not a kind of value")
        return value

    def _make(self, index: int) -> Any:
        name = self._contents.records[index]["kind"]
        if name in RECIPES:
            state = self._state(index)
            with torch.device(self._device or "cpu"):
                return RECIPES[name].make(**state)
        kind = named(name, self._custom)
        if not isinstance(kind, type):
            raise TypeError(f"{name} must be a class, not {kind!r}")
        if is_named_tuple(kind):
            return kind(**self._state(index))
        if is_constructed(kind):
            return construct(kind, self._state(index)).to(self._device)
        # The object exists before its parts do, since they may refer back to it.
        if issubclass(kind, torch.nn.Module):
            self._made[index] = blank_module(kind)
            restore_module(self._made[index], self._state(index))
        else:
            self._made[index] = object.__new__(kind)
            state = self._on_device(self._state(index))
            if hasattr(kind, "_from_stored"):
                state = kind._from_stored(state)
            set_attributes(self._made[index], state)
        return self._made[index]

    def _state(self, index: int) -> dict[str, Any]:
        return {
            key: self.decode(own) for key, own in self._contents.records[index]["state"].items()
        }

    def _on_device(self, state: dict[str, Any]) -> dict[str, Any]:
        """Point an estimator's `device` setting to where it now is, so it can be fitted again."""
        saved = state.get("device")
        is_setting = "device" in state and isinstance(saved, str | torch.device | None)
        if not is_setting or (saved is None and self._device is None):
            return state
        device = self._device or torch.device("cpu")
        return state | {"device": device if isinstance(saved, torch.device) else str(device)}
