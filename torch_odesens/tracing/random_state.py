"""Notices and takes back the random numbers that trial calls of func use up."""

import random
import types
from collections.abc import Collection
from typing import Any

import numpy as np
import torch

from .bindings import names_in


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
