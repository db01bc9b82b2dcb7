"""What preparing a func starts from, what it finds, and what is kept for the next solve."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from .blackbox.black_box import BlackBox
from .functions import Functions
from .guards import Guards
from .observer import Needs
from .outlines import FirstCall
from .stagewise import Stagewise
from .translation import Family, Traced, Translation


class NeedsComplexState(Exception):
    """func turns a real state complex."""


class Start(NamedTuple):
    """The user's times and the parts of y0, with their derivatives, and the dtype in which func gets a time."""

    times: Tensor
    parts: Sequence[Tensor]
    time_dtype: torch.dtype


class Prepared(NamedTuple):
    """How the functions are to be run.

    Attributes:
        reason: why the native engine cannot do it, or None.
        needs: what they need if they are called for real.
        ignored_effects: side effects that will not happen as they would in torch, or None.
        first: the real call by which a black box was recognised.
    """

    form: Traced | BlackBox | Stagewise
    reason: str | None
    needs: Needs = Needs.NOTHING
    ignored_effects: str | None = None
    first: FirstCall | None = None


@dataclass
class History:
    """What is known of one piece of code, with one form of state.

    Attributes:
        guards: those of its plans, the last used first.
        confirmed: the translations that a second trace has confirmed, each with its reason for the torch engine.
        unguardable: the families whose guards it failed without having changed.
        sets_state: it has had side effects, so each solve begins with a real call.
        stagewise: at the last solve it had them in every call.
        needs: what it has needed in any trial call.
        counted: if it counts its calls, the Python numbers with which that was found to have no bearing.
    """

    guards: list[Guards] = field(default_factory=list)
    confirmed: weakref.WeakKeyDictionary[Translation, str | None] = field(default_factory=weakref.WeakKeyDictionary)
    unguardable: weakref.WeakSet[Family] = field(default_factory=weakref.WeakSet)
    sets_state: bool = False
    stagewise: bool = False
    needs: Needs = Needs.NOTHING
    counted: bytes | None = None

    def vouches_for(self, traced: Traced) -> bool:
        return self.counted is None or self.counted == traced.numbers.tobytes()

    def check_guards(self, functions: Functions) -> Traced | None:
        for guards in self.guards:
            traced = guards.check(functions)
            if traced is not None and self.vouches_for(traced):
                if self.guards[:1] != [guards]:  # Another thread may have emptied the list.
                    self.guards = [guards, *(other for other in self.guards if other is not guards)]
                return traced
        return None
