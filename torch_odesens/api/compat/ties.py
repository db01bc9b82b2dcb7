"""Fixed steps that may land on a switch in time, where the last bit of the time decides the side.

Our engines count time in float64, and torchdiffeq in the dtype of `t`. With a step of 0.1 and `t > 0.7` in func, a
whole step would differ, so such a solve takes torchdiffeq's own steps.
"""

import torch
from torch import Tensor

from ... import torch_private as private
from ...graph.kinks import is_switch
from ...tracing.blackbox.black_box import BlackBox
from ...tracing.stagewise import Stagewise
from ...tracing.translation import Traced
from ..call import Call

# Multiples of this, up to LARGEST_EXACT_TIME, and the midpoints between them fit float32's 24 bits.
EXACT_SPACING = 2.0**-10
LARGEST_EXACT_TIME = 2.0**12


def rounding_decides(call: Call) -> bool:
    """Whether this fixed-step solve should, and can, take torchdiffeq's own steps."""
    options = call.options
    if not switches_in_time(call) or options.engine != "auto" or options.sensitivity != "auto":
        return False
    if call.front.preferred_rule == "adjoint" or private.transforms_active() or private.in_dual_level():
        return False
    times = call.t.detach().double().cpu()
    # It refuses times that repeat.
    if not ((times.diff() > 0).all() or (times.diff() < 0).all()):
        return False
    if options.step_size is not None:
        times = torch.cat([times[[0, -1]], times.new_tensor([call.settings.step_size])])
    return not _are_exact(times)


def _are_exact(times: Tensor) -> bool:
    return bool(((times % EXACT_SPACING == 0) & (times.abs() <= LARGEST_EXACT_TIME)).all())


def switches_in_time(call: Call) -> bool:
    form = call.form
    if isinstance(form, Traced):
        nodes = form.plan.model.nodes
        return form.plan.kept("switches in time", lambda: any(is_switch(x) and not x.from_state for x in nodes))
    if isinstance(form, BlackBox):
        # Only our own path refuses the derivative of a value that leaves torch.
        return form.findings.branches_on_time and not form.findings.escapes
    return isinstance(form, Stagewise) and form.branches_on_time
