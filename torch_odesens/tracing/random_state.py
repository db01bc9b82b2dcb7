"""Notices and takes back the random numbers that trial calls of func use up."""

import torch


class RandomState:
    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._before = self._states()

    def _states(self) -> list[torch.Tensor]:
        device = self._device
        own = [] if device.type == "cpu" else [torch.get_device_module(device).get_rng_state(device)]
        return [torch.get_rng_state(), *own]

    def happened(self) -> bool:
        return not all(map(torch.equal, self._before, self._states()))

    def undo(self) -> None:
        torch.set_rng_state(self._before[0])
        for state in self._before[1:]:
            torch.get_device_module(self._device).set_rng_state(state, self._device)
