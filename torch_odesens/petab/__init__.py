"""PEtab problems as likelihoods in torch. See `docs/sbml.md`."""

try:
    import petab  # noqa: F401
except ImportError as error:
    raise ImportError('Reading PEtab needs the package petab. Run: pip install "torch_odesens[sbml]"') from error

from .problem import Problem, load

__all__ = ["Problem", "load"]
