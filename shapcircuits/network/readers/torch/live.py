"""A live module: run as at inference, recorded once, and left as it was."""

from __future__ import annotations

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from copy import copy

import numpy as np
import torch
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook

from shapcircuits.errors import InputError
from shapcircuits.network.builder import LayerStack
from shapcircuits.network.graph.elementwise import OTHER_MODELS
from shapcircuits.network.graph.numbers import finite_array
from shapcircuits.network.readers.comparison import LiveModel
from shapcircuits.network.readers.declarations import Declarations
from shapcircuits.network.readers.models import MAX_INPUT_AXES, ModelGraph, stack_of
from shapcircuits.network.readers.torch.recorder import Exits, Recorder

_RECORDED_ROWS = 3  # With more than one, an operator that mixes rows shows.
_CHARACTERS_SHOWN = 200
_PRECISIONS = {torch.float32: np.float32, torch.float64: np.float64}
_MEND = f"The module does something that its recorded calls do not show. {OTHER_MODELS}"


class LiveModule:
    """A module with rows as it is fed them. Use it within `with at_inference(module)`."""

    def __init__(self, module: torch.nn.Module, example: object) -> None:
        self._module = module
        floats = [tensor for tensor in (*module.parameters(), *module.buffers()) if tensor.is_floating_point()]
        self._like = floats[0] if floats else torch.zeros(())
        if self._like.dtype not in _PRECISIONS:
            raise InputError("the module computes in half precision; call module.float()")
        if isinstance(example, tuple) and len(example) == 1 and isinstance(example[0], torch.Tensor):
            (example,) = example  # As PyTorch's exporters take it.
        rows = finite_array(example.detach().cpu() if isinstance(example, torch.Tensor) else example, "example")
        rows = np.atleast_2d(rows).astype(_PRECISIONS[self._like.dtype])
        if not rows.size or rows.ndim > MAX_INPUT_AXES:
            raise InputError(f"the example must be one or more rows as the module is fed, not of shape {rows.shape}")
        self.rows = rows

    def stack(self, declared: Declarations) -> LayerStack:
        graph = ModelGraph(self.rows.shape[1:], declared.inputs, single=self.rows.dtype == np.float32)
        fed = self._tensor(self.rows[np.arange(_RECORDED_ROWS) % len(self.rows)])
        recorder = Recorder(graph, fed)
        random_state = _other_random_state()
        with _naming_places(self._module, recorder), Exits(recorder), recorder:
            output = self._called(fed)
        if _other_random_state() != random_state:
            recorder.refuse("it is random at inference: it draws from NumPy's or Python's random numbers")
        if recorder.fault is not None:
            raise recorder.fault
        if not recorder.is_signal(output):
            raise InputError(f"the module's output does not depend on its input, as far as can be seen. {OTHER_MODELS}")
        graph.output = recorder.read(output)
        return stack_of(graph, declared)

    def live(self) -> LiveModel:
        return LiveModel(run=self._run, mend=_MEND, examples=self.rows, is_strict=True)

    def _run(self, rows: np.ndarray) -> np.ndarray:
        first, second = (self._called(self._tensor(rows)).double().cpu().numpy().copy() for _ in range(2))
        if not np.array_equal(first, second, equal_nan=True):
            raise InputError("the module is random at inference, or keeps a state: the same rows gave two outputs")
        return first

    def _tensor(self, rows: np.ndarray) -> torch.Tensor:
        """A copy, since a module may change what it is fed."""
        return torch.tensor(rows, dtype=self._like.dtype, device=self._like.device)

    def _called(self, fed: torch.Tensor) -> torch.Tensor:
        try:
            output = self._module(fed)
        except Exception as error:  # The user's own code.
            detail = str(error)[:_CHARACTERS_SHOWN]
            raise InputError(
                f"the module failed on rows of shape {tuple(fed.shape)} ({detail!r}). It must take "
                "any number of rows, and the example's first axis must count them"
            ) from error
        output = getattr(output, "value", output)  # Brevitas's QuantTensor
        if not isinstance(output, torch.Tensor):
            raise InputError(f"the module must return one tensor of scores, not a {type(output).__name__}")
        return output


def _other_random_state() -> tuple[object, ...]:
    _, key, position, *_ = np.random.get_state()
    return random.getstate(), np.asarray(key).tobytes(), position


def _check_ready(module: torch.nn.Module) -> None:
    """Refuse a module whose numbers cannot be read, or would change as it runs."""
    for tensor in (*module.parameters(), *module.buffers()):
        if torch.nn.parameter.is_lazy(tensor):
            raise InputError("the module has a lazy layer with no weights yet; run it once first")
        if tensor.is_meta or tensor.layout != torch.strided:
            raise InputError("the module's weights must be dense tensors that hold numbers, not sparse or meta ones")
    if any(name.endswith("observer_enabled") and is_on.any() for name, is_on in module.named_buffers()):
        raise InputError("its quantizers still adapt; call module.apply(torch.ao.quantization.disable_observer)")


@contextmanager
def at_inference(module: object) -> Iterator[None]:
    """The module is in eval mode within the block. Afterwards it is as it was, and so are PyTorch's random numbers."""
    if not isinstance(module, torch.nn.Module):
        raise InputError(f"expected a torch.nn.Module, not {type(module).__name__}. For a file, use load_network")
    _check_ready(module)
    with torch.inference_mode(False), torch.no_grad(), torch.random.fork_rng(devices=[]), ExitStack() as undo:
        for part in module.modules():
            # A module keeps its tensors, hooks and children in containers of its own.
            attributes = {name: copy(own) if isinstance(own, dict | list) else own for name, own in vars(part).items()}
            undo.callback(_restore_module, part, dict(vars(part)), attributes)
        for tensor in (*module.parameters(), *module.buffers(), *_plain_tensors(module)):
            undo.callback(_restore_tensor, tensor, tensor.data, tensor.data.clone(), dict(vars(tensor)))
        with suppress(NotImplementedError):  # An exported module's mode is fixed.
            module.eval()
        yield


def _plain_tensors(module: torch.nn.Module) -> Iterator[torch.Tensor]:
    """The attributes that are neither parameters nor buffers."""
    for part in module.modules():
        for own in vars(part).values():
            if type(own) is torch.Tensor and own.layout == torch.strided and not own.is_meta:
                yield own


def _restore_module(part: torch.nn.Module, originals: dict[str, object], contents: dict[str, object]) -> None:
    """Each container stays the object that it was, since handles of hooks point to it."""
    vars(part).clear()
    vars(part).update(originals)
    for name, container in originals.items():
        if isinstance(container, dict):
            container.clear()
            container.update(contents[name])  # type: ignore[call-overload]
        elif isinstance(container, list):
            container[:] = contents[name]  # type: ignore[call-overload]


def _restore_tensor(
    tensor: torch.Tensor, data: torch.Tensor, values: torch.Tensor, attributes: dict[str, object]
) -> None:
    """Hand-written layers often overwrite their weights with the signs, and keep the rest in an attribute."""
    if not torch.equal(data, values):
        data.copy_(values)
    tensor.data = data
    vars(tensor).clear()
    vars(tensor).update(attributes)


@contextmanager
def _naming_places(module: torch.nn.Module, recorder: Recorder) -> Iterator[None]:
    """Keep the recorder told which submodule is running. The hooks are global, so the module itself gets none."""
    names = {id(part): name or type(module).__name__ for name, part in module.named_modules()}
    places = recorder.places
    places.append(type(module).__name__)

    def enter(part: torch.nn.Module, _: object) -> None:
        places.append(names.get(id(part), places[-1]))

    def leave(*_: object) -> None:
        del places[max(len(places) - 1, 1) :]

    with register_module_forward_pre_hook(enter), register_module_forward_hook(leave):
        yield
