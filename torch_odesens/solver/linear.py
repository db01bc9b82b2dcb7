"""Newton's matrix in torch: one dense factorisation of the states' block serves every tangent."""

import torch

from .run import Run


def linearise(s: Run, t: float, f: Run, state: int) -> None:
    """Evaluate f_Y at the first tangent of a row of `f`."""
    transposed = s.jacobian(t, torch.cat([f.rows[state][:1], s.probes]), None)[1:]
    s.responses = (transposed if s.backward else transposed.T).nan_to_num(0, 0, 0)


def factor(s: Run, c: float) -> None:
    """Factor I - c f_Y, transposed in the reverse sweep."""
    s.factors = torch.linalg.lu_factor_ex(torch.add(s.probes, s.responses, alpha=-c))[:2]


def solve(s: Run, row: int) -> None:
    rows = s.rows[row]
    solved = torch.linalg.lu_solve(*s.factors, rows[:, : s.size].T).T
    s.rows[row] = torch.cat([solved, rows[:, s.size :]], 1)
