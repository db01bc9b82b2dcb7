"""Expression graphs over real arrays of fixed shape: their operations, derivatives and rewriting."""

from . import arrays, elementwise

__all__ = ["arrays", "elementwise"]
