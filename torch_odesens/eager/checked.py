"""Backpropagation through a tape, which checks that steps chosen for the value also suit the gradient.

They do not where the state rests, or where a term's coefficient is zero. The method's own error estimate, pulled
back like the step, measures that exactly, but costs as much as the step. So it is taken only for the steps that look
worst, by a null rule on what the sweep has computed anyway. If it is gross, the controlled adjoint takes over.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .. import torch_private as private
from ..calling.plain import NotPlain
from ..devices import matmul
from ..methods import Tableau
from .tape import Tape, TapedStep

# An estimated relative error in one step is gross above this many tolerances. The estimate is of the embedded method.
GROSS_TOLERANCES = 300.0
# It is gross above this at any tolerance.
GROSS_ERROR = 0.02
# Kinks give errors that fall far more slowly than the tolerance. These bounds, a factor times a power of it, lie just
# above those measured for ReLU networks: in the weights' gradient, whose integrand jumps, and in all else.
WEIGHTS_AT_KINKS, OTHERS_AT_KINKS = (0.06, 1 / 6), (0.6, 1 / 2)
# A tensor with fewer entries is a coefficient, not a layer's weights.
FEWEST_WEIGHTS = 8
# The state may hide a few fast entries among many, so a null rule of this many allowed errors is suspicious.
STATE_ROUGHNESS = 4.0
# A step whose value has a smaller error than this, in tolerances, has crossed no kink.
LEAST_ERROR_AT_KINKS = 1e-4
# A gradient below this share of the whole may be rounding, as that by a bias before a normalisation is.
FAINTEST_SHARE = 1e-3
# Stands for a norm of zero in a quotient.
LEAST_SCALE = 1e-150

# The gradients by y0 and by the controlled rule's inputs, from a cotangent of the outputs and those tensors.
Controlled = Callable[[Tensor, Sequence[Tensor], Sequence[bool]], Sequence[Tensor | None]]


class Limits(NamedTuple):
    """The solve's `tolerance`, which says what is gross, and the adjoint's, which a step must meet."""

    tolerance: float
    rtol: float
    atol: float


class _Suspect(NamedTuple):
    """A step, the cotangent at its start, and the null rule's norm for the state and for each input."""

    step: TapedStep
    cotangent: Tensor
    cotangent_norm: float
    roughness: np.ndarray


@functools.cache
def _null_rule(tableau: Tableau) -> np.ndarray:
    """Weights for the stages' gradients whose sum vanishes, up to the highest order that the stages allow."""
    a, c, b = tableau.matrix, tableau.nodes, tableau.interpolant[0]
    conditions = [[b], [b * c, b @ a], [b * c**2, (b @ a) * c, (b * c) @ a, b @ a @ a, b * (a @ c)]]
    rule, weighted = np.zeros(len(b)), b != 0
    for order in range(len(conditions)):
        rules = scipy.linalg.null_space(np.concatenate(conditions[: order + 1])[:, weighted], rcond=1e-10)
        if rules.shape[1]:
            rule[weighted] = rules[:, 0]
    return rule / np.abs(rule * b).sum()


@functools.cache
def _calibration(tableau: Tableau) -> tuple[np.ndarray, np.ndarray]:
    """The estimated error and the null rule's value for the integrals of ever faster oscillations over a step."""
    waves = np.exp(1j * np.outer(np.geomspace(1e-4, 2 * math.pi, 500), tableau.nodes))
    errors = np.maximum.accumulate(np.abs(waves @ tableau.estimates[0]))
    return errors, np.abs(waves @ (_null_rule(tableau) * tableau.interpolant[0]))


def _norms(rows: Tensor, sizes: list[int]) -> np.ndarray:
    """For each row, the norm of each tensor in it, as [rows, tensors]."""
    norms = [torch.linalg.vector_norm(part, dim=1) for part in rows.split_with_sizes(sizes, 1)]
    return np.array(torch.stack(norms, 1).tolist())


class _Sweep:
    """One pass back over a tape. Fixed steps have no tolerance, and their exact derivative needs no check.

    Attributes:
        gradient: by the state and then by the inputs, flat and joined, and divided by `scale`.
    """

    def __init__(self, tape: Tape, cotangents: Tensor, limits: Limits) -> None:
        self.tape, self.scale = tape, 1.0
        if tape.tableau.adaptive:
            # The scale of the loss must not make norms underflow.
            self.scale = cotangents.abs().amax().item() or 1.0
            cotangents = cotangents / self.scale
        self.gradient = cotangents.new_zeros(sum(tape.sizes))
        self._cotangents = cotangents
        self._suspects: list[_Suspect] = []
        # Outputs within a step make the cotangent jump, so the null rule cannot judge it.
        self._longest_with_outputs: _Suspect | None = None
        self._largest, self._roughest = np.zeros(len(tape.sizes)), 1.0
        if not tape.keeps_graphs:
            tape.func.look_again()
        for step in reversed(tape.steps):
            self._go_back(step)
            if tape.func.has_kink and limits.rtol < math.inf and self._suspects:
                self._give_up_if_rough(self._suspects[-1], limits)
        self.gradient[: tape.sizes[0]] += cotangents[: tape.steps[0].outputs.start].sum(0)

    def _go_back(self, step: TapedStep) -> None:
        tape, outputs = self.tape, slice(step.outputs.start, step.outputs.stop)
        state, given = self.gradient[: tape.sizes[0]], self._cotangents[outputs]
        b = step.span * tape.tableau.interpolant[0, : len(step.stages)]
        within = np.count_nonzero(step.fractions < 1)
        has_outputs = bool(within and (not tape.tableau.adaptive or given[:within].any()))
        if has_outputs:
            weights = tape.output_weights(step)
            slopes = torch.outer(state.new_tensor(b), state).add_(matmul(state.new_tensor(weights), given))
            used = weights.any(1) | (b != 0)
            state += given.sum(0)
        else:
            state += given.sum(0)
            slopes, used = torch.outer(state.new_tensor(b), state), b != 0
        if tape.tableau.adaptive:
            self._pull_and_inspect(step, slopes, used, has_outputs)
        else:
            self.gradient += tape.pull(step, slopes, used).gradients.sum(0)

    def _pull_and_inspect(self, step: TapedStep, slopes: Tensor, used: np.ndarray, has_outputs: bool) -> None:
        tape, longest = self.tape, self._longest_with_outputs
        cotangent = self.gradient[: tape.sizes[0]].clone()
        stages, gradients = tape.pull(step, slopes, used)
        rules = np.stack([np.ones(len(stages)), _null_rule(tape.tableau)[stages]])
        sums = matmul(cotangent.new_tensor(rules), gradients)
        self.gradient += sums[0]
        shares, roughness = _norms(sums, tape.sizes)
        self._largest = np.maximum(self._largest, shares)
        suspect = _Suspect(step, cotangent, cotangent.norm().item(), roughness)
        if not has_outputs:
            self._suspects.append(suspect)
        elif longest is None or abs(step.span) > abs(longest.step.span):
            self._longest_with_outputs = suspect

    def _give_up_if_rough(self, suspect: _Suspect, limits: Limits) -> None:
        """Kinks often miss the adjoint's own tolerance. Checking the roughest step so far spares the other steps."""
        excess = self._excess_roughness(suspect, limits)
        if excess > self._roughest:
            self._roughest = excess
            if not self._passes(suspect, limits):
                raise NotPlain

    def is_sound(self, limits: Limits) -> bool:
        if not self.tape.tableau.adaptive:
            return True
        if not self.gradient.abs().amax() < math.inf:
            return False
        chosen = [self._longest_with_outputs]
        if self._suspects:
            excesses = [self._excess_roughness(suspect, limits) for suspect in self._suspects]
            if not np.max(excesses) <= 1:
                chosen.append(self._suspects[np.argmax(excesses)])
        return all(self._passes(suspect, limits) for suspect in chosen if suspect is not None)

    def _allowed(self, suspect: _Suspect, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
        """The relative error that a step may have, for the state and for each input, and what it is relative to."""
        scales = np.maximum(self._largest, FAINTEST_SHARE * np.linalg.norm(self._largest[1:]))
        scales[0] = suspect.cotangent_norm
        scales = np.maximum(scales, LEAST_SCALE)
        asked = limits.rtol + limits.atol / self.scale * np.sqrt(self.tape.sizes) / scales
        gross = np.full(len(scales), GROSS_TOLERANCES * limits.tolerance)
        if self.tape.func.has_kink and suspect.step.error > LEAST_ERROR_AT_KINKS:
            weights, others = (
                factor * limits.tolerance**power for factor, power in (WEIGHTS_AT_KINKS, OTHERS_AT_KINKS)
            )
            at_kinks = [others, *(weights if size >= FEWEST_WEIGHTS else others for size in self.tape.sizes[1:])]
            gross = np.maximum(gross, at_kinks)
        return np.minimum(gross.clip(max=GROSS_ERROR), asked), scales

    def _excess_roughness(self, suspect: _Suspect, limits: Limits) -> float:
        allowed, scales = self._allowed(suspect, limits)
        errors, roughness = _calibration(self.tape.tableau)
        # For large errors the calibration flattens out, as the stages begin to alias the oscillation.
        suspicious = np.minimum(np.interp(allowed / 2, errors, roughness), np.sqrt(allowed))
        suspicious[0] = min(suspicious[0], STATE_ROUGHNESS * allowed[0])
        return float(np.max(suspect.roughness / scales / suspicious))

    def _passes(self, suspect: _Suspect, limits: Limits) -> bool:
        tape, step, cotangent = self.tape, suspect.step, suspect.cotangent
        weights = step.span * tape.tableau.estimates[0, : len(step.stages)]
        pulled = tape.pull(step, torch.outer(cotangent.new_tensor(weights), cotangent), weights != 0)
        [errors] = _norms(pulled.gradients.sum(0, keepdim=True), tape.sizes)
        allowed, scales = self._allowed(suspect, limits)
        return bool((errors <= allowed * scales).all())


def _swept(tape: Tape, limits: Limits, cotangent: Tensor) -> Tensor | None:
    """The joined gradient, unless the tape cannot give it."""
    if torch.is_grad_enabled() or private.transforms_active() or private.in_dual_level():
        return None
    if not (private.is_constant(cotangent) and all([x.requires_grad for x in tape.func.leaves])):
        return None
    with contextlib.suppress(NotPlain), np.errstate(all="ignore"):
        sweep = _Sweep(tape, cotangent, limits)
        if not tape.func.unread and sweep.is_sound(limits) and tape.has_repeated():
            return sweep.scale * sweep.gradient
    return None


class _Checked(torch.autograd.Function):
    """Its tensors are y0, the tape's inputs and the controlled rule's. Only one of the two kinds gets gradients."""

    @staticmethod
    def forward(ctx: Any, tape: Tape, limits: Limits, controlled: Controlled, *tensors: Tensor) -> Tensor:
        ctx.tape, ctx.limits, ctx.controlled = tape, limits, controlled
        ctx.save_for_backward(*tensors)
        outputs = tape.outputs
        del tape.outputs
        return outputs

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        tensors, tape, controlled = ctx.saved_tensors, ctx.tape, ctx.controlled
        if not private.keeps_graph():
            ctx.tape = ctx.controlled = None
        count, gradient = len(tape.sizes), _swept(tape, ctx.limits, cotangent)
        if gradient is not None:
            parts = gradient.split_with_sizes(tape.sizes)
            gradients = [part.view(x.shape) for part, x in zip(parts, tensors, strict=False)]
            return None, None, None, *gradients, *[None] * (len(tensors) - count)
        wanted = ctx.needs_input_grad[3:]
        by_start, *others = controlled(cotangent, [tensors[0], *tensors[count:]], [wanted[0], *wanted[count:]])
        return None, None, None, by_start, *[None] * (count - 1), *others


def checked_outputs(tape: Tape, y0: Tensor, controlled: Controlled, controlled_inputs: Sequence[Tensor]) -> Tensor:
    """The tape's outputs, with their history. Derivatives beyond a plain gradient are the controlled rule's."""
    settings = tape.settings
    tolerance = max(settings.rtol, _least(settings.atol))
    limits = Limits(tolerance, math.inf, 0.0)
    if settings.adjoint is not None:
        limits = Limits(tolerance, settings.adjoint.rtol, _least(settings.adjoint.atol))
    return private.apply_function(_Checked, tape, limits, controlled, y0, *tape.func.inputs, *controlled_inputs)


def _least(atol: float | Tensor) -> float:
    return float(atol.min()) if isinstance(atol, Tensor) else atol
