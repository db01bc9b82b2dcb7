"""Follows a trial call at the level of torch's operators, below Python, where nothing that computes can hide.

It finds the writes to the user's tensors and the random draws, and can take both back. It also follows which
memory depends on the time, the state or a differentiated tensor, so that a trace can tell when it missed something.
"""

import functools
import random
import types
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from .bindings import names_in
from .observer import tensors_in
from .ranks import refuse_collective

# These operators set entries of their first argument without reading them.
_OVERWRITES = {"copy_", "fill_", "zero_", "index_put_", "index_copy_", "index_fill_", "masked_fill_"}
# These update the running statistics, arguments 3 and 4, if argument 5 says so, and do not declare it.
_BATCH_NORMS = {"native_batch_norm", "cudnn_batch_norm", "miopen_batch_norm"}


class RandomState:
    """The state of torch's default generators, on the CPU and on `device`."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._saved = self._states()

    def _states(self) -> list[torch.Tensor]:
        states = [torch.get_rng_state()]
        if self._device.type != "cpu":
            states.append(torch.get_device_module(self._device).get_rng_state(self._device))
        return states

    def has_changed(self) -> bool:
        return not all(map(torch.equal, self._saved, self._states()))

    def restore(self) -> None:
        torch.set_rng_state(self._saved[0])
        for state in self._saved[1:]:
            torch.get_device_module(self._device).set_rng_state(state, self._device)


class ForeignRandomState:
    """The state of Python's and NumPy's global generators, and of the generators among `objects`."""

    def __init__(self, objects: Collection[Any]) -> None:
        self._objects = objects
        self._pythons = [(x, x.getstate()) for x in [random, *objects] if x is random or type(x) is random.Random]
        self._numpys = [(x, x.get_state()) for x in [np.random, *objects] if x is np.random or _is_legacy(x)]
        self._generators = [(x, x.bit_generator.state) for x in objects if type(x) is np.random.Generator]

    def has_changed(self) -> bool:
        """Through a func that can reach them. Another thread may have drawn from the global ones."""
        changed = any(x.getstate() != state for x, state in self._pythons)
        changed |= any(not all(map(np.array_equal, x.get_state(), state)) for x, state in self._numpys)
        changed |= any(repr(x.bit_generator.state) != repr(state) for x, state in self._generators)
        return changed and any(map(_leads_to_a_generator, self._objects))

    def restore(self) -> None:
        for python, state in self._pythons:
            python.setstate(state)
        for numpy, state in self._numpys:
            numpy.set_state(state)
        for generator, bits in self._generators:
            generator.bit_generator.state = bits


def _is_legacy(x: object) -> bool:
    return type(x) is np.random.RandomState


def _leads_to_a_generator(x: object) -> bool:
    if isinstance(x, types.FunctionType):
        return not names_in(x.__code__).isdisjoint({"random", "rvs"})
    is_module = x is random or x is np.random
    return is_module or isinstance(x, random.Random | np.random.RandomState | np.random.Generator)


class _Traits(NamedTuple):
    schema: private.Schema
    may_draw: bool
    values_decide_shape: bool


@functools.cache
def _traits(operator: Any) -> _Traits:
    tags = getattr(operator, "tags", ())
    return _Traits(
        private.schema_of(operator), torch.Tag.nondeterministic_seeded in tags, torch.Tag.dynamic_output_shape in tags
    )


@dataclass
class _Use:
    """What a call has done with memory that is older than the call."""

    tensor: Tensor
    overwritten_first: bool
    written: bool = False
    read: bool = False

    @property
    def is_scratch(self) -> bool:
        """It serves as work space, and carries nothing from call to call or out of func."""
        return self.overwritten_first and self.read


class Audit(private.DispatchMode):
    """The record of one trial call. Memory is known by its `storage_id`.

    Attributes:
        made: the memory that the call allocated. Holding a tensor of each keeps its id from being used again.
        varying: the memory that depends on the time or the state.
        live: that, and the memory that depends on a tensor which is differentiated or mapped over.
        live_operators: how many operators have touched live memory.
        sizes: the memory that torch has read as a number or to find a shape, since this list was cleared.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.made: dict[int, Tensor] = {}
        self.varying: set[int] = set()
        self.live: set[int] = set()
        self.live_operators = 0
        self.sizes: list[int] = []
        self._device = device
        self._uses: dict[int, _Use] = {}
        self._old_values: list[tuple[Tensor, Tensor]] = []
        self._old_data: list[tuple[Tensor, Tensor]] = []
        self._random_state: RandomState | None = None
        self._generators: list[tuple[torch.Generator, Tensor]] = []

    def add_argument(self, x: Tensor) -> None:
        """`x` is the call's own copy of the time or of a part of the state."""
        key = private.storage_id(x)
        self.made[key] = x
        self.varying.add(key)
        self.live.add(key)

    def add_stand_in(self, x: Tensor) -> None:
        """`x` is a copy that takes the place of one of the user's tensors."""
        key = private.storage_id(x)
        self.made.pop(key, None)
        self._uses.pop(key, None)
        self.live.add(key)

    def add_result(self, x: Tensor) -> None:
        self._note_read(private.storage_id(x), x)

    def note_new_data(self, x: Tensor) -> None:
        """`x.data` is about to be assigned, which takes no operator."""
        if private.storage_id(x) not in self.made:
            self._old_data.append((x, x.data))

    @private.never_compiled
    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        refuse_collective(operator)
        with private.without_function_modes():
            return self._follow(operator, args, kwargs or {})

    def _follow(self, operator: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        schema, may_draw, values_decide_shape = _traits(operator)
        written = _written(schema, args, kwargs)
        for x in written:
            self._note_write(x, schema.name in _OVERWRITES or "out" in kwargs)
        varying = live = False
        for x in tensors_in([*args, *kwargs.values()]):
            key = private.storage_id(x)
            varying = varying or key in self.varying
            live = live or key in self.live or x.requires_grad
            if key not in self.made and not schema.is_view and not any(x is target for target in written):
                self._note_read(key, x)
            if schema.name == "_local_scalar_dense" or (values_decide_shape and not x.is_floating_point()):
                self.sizes.append(key)
        if may_draw:
            self._save_generator(kwargs.get("generator"))
        result = operator(*args, **kwargs)
        for x in tensors_in(result):
            key = private.storage_id(x)
            if not (written or schema.is_view) or schema.name == "lift_fresh" or schema.name in _BATCH_NORMS:
                self.made[key] = x
            elif schema.is_view:
                continue
            if varying:
                self.varying.add(key)
            if live:
                self.live.add(key)
        self.live_operators += live
        return result

    def _note_read(self, key: int, x: Tensor) -> None:
        if key not in self.made:
            self._uses.setdefault(key, _Use(x, overwritten_first=False)).read = True

    def _note_write(self, x: Tensor, overwrites: bool) -> None:
        key = private.storage_id(x)
        if key not in self.made:
            self._uses.setdefault(key, _Use(x, overwrites)).written = True
            self._old_values.append((x, x.detach().clone()))

    def _save_generator(self, generator: torch.Generator | None) -> None:
        if generator is not None:
            self._generators.append((generator, generator.get_state()))
        elif self._random_state is None:
            self._random_state = RandomState(self._device)

    def has_drawn(self) -> bool:
        """Whether the call used up random numbers."""
        return bool(self._generators) or (self._random_state is not None and self._random_state.has_changed())

    def has_written(self) -> bool:
        """Whether the call wrote into any of the user's tensors."""
        return bool(self._old_values or self._old_data)

    def has_changed_buffers(self) -> bool:
        """Whether it wrote into one that is more than work space."""
        return bool(self._old_data) or any(use.written and not use.is_scratch for use in self._uses.values())

    def undo(self) -> None:
        for x, values in reversed(self._old_values):
            # Through `data`, so that autograd does not take it for one more change.
            x.data.copy_(values)
        for x, data in reversed(self._old_data):
            x.data = data
        for generator, state in reversed(self._generators):
            generator.set_state(state)
        if self._random_state is not None and self._random_state.has_changed():
            self._random_state.restore()


def _written(schema: private.Schema, args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    if schema.name in _BATCH_NORMS and args[5]:
        return tensors_in(args[3:5])
    if not schema.written:
        return []
    return tensors_in([args[k] if k < len(args) else kwargs.get(name) for k, name in schema.written])
