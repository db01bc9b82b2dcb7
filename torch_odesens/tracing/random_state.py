"""Notices and takes back the random numbers that trial calls of func use up."""

import random
from collections.abc import Iterable

import numpy as np
import torch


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

    def __init__(self, objects: Iterable[object]) -> None:
        self._python, self._numpy = random.getstate(), np.random.get_state()
        self._generators = [(x, x.bit_generator.state) for x in objects if type(x) is np.random.Generator]

    def restore(self) -> None:
        random.setstate(self._python)
        np.random.set_state(self._numpy)
        for generator, state in self._generators:
            generator.bit_generator.state = state
