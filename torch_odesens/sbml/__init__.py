"""SBML models as torch modules. See `docs/sbml.md`."""

try:
    import libsbml  # noqa: F401
except ImportError as error:
    raise ImportError('Reading SBML needs python-libsbml. Run: pip install "torch_odesens[sbml]"') from error

from .model import Model, load

__all__ = ["Model", "load"]
