"""The methods, by name."""

from dataclasses import dataclass
from functools import cache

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


@dataclass(frozen=True, eq=False)
class Radau:
    """Radau IIA of order five."""

    adaptive = True
    stiff = True


@dataclass(frozen=True, eq=False)
class Auto:
    """An explicit method and a stiff one, between which the solve moves."""

    explicit: Tableau
    implicit: NDF
    adaptive = True
    stiff = True


@cache
def auto_from(tableau: Tableau) -> Auto:
    return Auto(tableau, NDF())


Method = Tableau | NDF | Radau | Auto

METHODS: dict[str, Method] = {
    "ode23": explicit.BOGACKI_SHAMPINE,
    "ode45": explicit.DORMAND_PRINCE,
    "tsit5": explicit.TSITOURAS,
    "dop853": DOP853,
    "ode15s": NDF(),
    "radau": Radau(),
    "auto": auto_from(explicit.TSITOURAS),
    "euler": explicit.EULER,
    "midpoint": explicit.MIDPOINT,
    "heun": explicit.HEUN,
    "rk4": explicit.RK4,
}

# SciPy's and torchdiffeq's names for the same methods.
ALIASES = {
    "rk23": "ode23",
    "bosh3": "ode23",
    "rk45": "ode45",
    "dopri5": "ode45",
    "bdf": "ode15s",
    "heun2": "heun",
    "lsoda": "auto",
}


def find_method(name: str | Method) -> Method:
    if isinstance(name, Method):
        return name
    key = name.lower() if isinstance(name, str) else ""
    method = METHODS.get(ALIASES.get(key, key))
    if method is None:
        hint = ' For a stiff problem use "auto" or "ode15s".' if key in ("ode23s", "ode23t", "ode23tb") else ""
        raise ValueError(f"Unknown method {name!r}. Choose one of: {', '.join(METHODS)}.{hint}")
    return method
