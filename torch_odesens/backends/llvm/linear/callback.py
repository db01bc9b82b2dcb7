"""Lets machine code call Python, without losing the exceptions that ctypes would print and drop."""

import ctypes
from collections.abc import Callable, Generator

_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_int64)


def _serve(work: Callable[[int], None], errors: list[BaseException]) -> Generator[None, int, None]:
    """A pending Ctrl-C is raised as a function is entered, before its `try`. A generator resumes inside its own."""
    try:
        argument = yield
        while True:
            work(argument)
            argument = yield
    except GeneratorExit:
        raise
    except BaseException as error:
        errors.append(error)
    while True:
        yield


class Callback:
    """`work` as a C function of one integer. After an exception it does nothing more.

    Attributes:
        address: of the function, valid while this object lives.
    """

    def __init__(self, work: Callable[[int], None]) -> None:
        self._errors: list[BaseException] = []
        server = _serve(work, self._errors)
        next(server)
        self._function = _FUNCTION(server.send)
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value or 0

    def check(self) -> None:
        """Raise what `work` raised, if anything."""
        if self._errors:
            raise self._errors[0]
