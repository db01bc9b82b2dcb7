"""The methods, by name."""

from dataclasses import dataclass

from . import explicit
from .dop853 import DOP853
from .tableau import Tableau


@dataclass(frozen=True, eq=False)
class NDF:
    """The numerical differentiation formulas of orders one to five.

    `kappa` is from Shampine and Reichelt, SIAM J. Sci. Comput. 18 (1997); zeros give the BDFs.
    """

    kappa: tuple[float, ...] = (0.0, -0.1850, -1 / 9, -0.0823, -0.0415, 0.0, 0.0)
    adaptive = True
    stiff = True


Method = Tableau | NDF

METHODS: dict[str, Method] = {
    "ode23": explicit.BOGACKI_SHAMPINE,
    "ode45": explicit.DORMAND_PRINCE,
    "tsit5": explicit.TSITOURAS,
    "dop853": DOP853,
    "ode15s": NDF(),
    "euler": explicit.EULER,
    "midpoint": explicit.MIDPOINT,
    "heun": explicit.HEUN,
    "rk4": explicit.RK4,
}

# SciPy's and torchdiffeq's names for the same methods.
ALIASES = {"rk23": "ode23", "bosh3": "ode23", "rk45": "ode45", "dopri5": "ode45", "bdf": "ode15s", "heun2": "heun"}


def find_method(name: str | Method) -> Method:
    if isinstance(name, Method):
        return name
    key = name.lower() if isinstance(name, str) else ""
    method = METHODS.get(ALIASES.get(key, key))
    if method is None:
        hint = ' For a stiff problem use "ode15s".' if key in ("radau", "lsoda", "ode23s") else ""
        raise ValueError(f"Unknown method {name!r}. Choose one of: {', '.join(METHODS)}.{hint}")
    return method
