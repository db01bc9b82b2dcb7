"""Autocast applies to the user's functions, in backward too, and never to the solver's own arithmetic."""

from typing import NamedTuple

import torch


class Autocast(NamedTuple):
    """The autocast that was in force when a solve began."""

    device_type: str
    dtype: torch.dtype

    def applied(self) -> torch.autocast:
        # A cached cast of a weight would carry one call's autograd history into the next.
        return torch.autocast(self.device_type, self.dtype, cache_enabled=False)

    def suspended(self) -> torch.autocast:
        return torch.autocast(self.device_type, enabled=False)


def current_autocast(device: torch.device) -> Autocast | None:
    kind = device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return Autocast(kind, torch.get_autocast_dtype(kind))
    return None
