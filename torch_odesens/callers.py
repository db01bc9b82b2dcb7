"""Points messages at the user's own line."""

import contextlib
import os
import sys
import types
import warnings

import numpy as np
import torch

from .errors import AccuracyWarning

_LIBRARIES = [os.path.dirname(file) for file in (torch.__file__, np.__file__, __file__)]
# SciPy lies beside NumPy, and importing it only to ask would be slow.
_LIBRARIES.append(os.path.join(os.path.dirname(os.path.dirname(np.__file__)), "scipy"))
_NOT_THE_USERS = (*[folder + os.sep for folder in _LIBRARIES], contextlib.__file__)


def _user_frame() -> tuple[types.FrameType, int]:
    """The innermost frame that is not a library's, and its distance from the caller's."""
    frame, distance = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, distance = frame.f_back, distance + 1
    return frame, distance


def user_line() -> str:
    frame, _ = _user_frame()
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


def warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=_user_frame()[1] + 1)
