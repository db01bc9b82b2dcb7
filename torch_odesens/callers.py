"""Points messages at the user's own line."""

import contextlib
import os
import sys
import types
import warnings

import torch

from .errors import AccuracyWarning

_NOT_THE_USERS = (os.path.dirname(torch.__file__) + os.sep, os.path.dirname(__file__) + os.sep, contextlib.__file__)


def _user_frame() -> tuple[types.FrameType, int]:
    """The innermost frame that is neither torch's nor ours, and its distance from the caller's."""
    frame, distance = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, distance = frame.f_back, distance + 1
    return frame, distance


def user_line() -> str:
    frame, _ = _user_frame()
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


def warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=_user_frame()[1] + 1)
