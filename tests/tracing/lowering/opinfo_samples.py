"""Compares compiled operations with torch on its own OpInfo samples, in values and gradients.

    python tests/tracing/lowering/opinfo_samples.py [--share 0.1] [--edges] [names]

It is a program of its own because importing torch's test suite changes global settings.
"""

import argparse
import random
import sys
import warnings

import torch
from torch.testing._internal.common_methods_invocations import op_db
from torch.utils._pytree import tree_flatten, tree_unflatten

from torch_odesens import solve
from torch_odesens.tracing.lowering.operations import MOVEMENTS, RULES
from torch_odesens.tracing.lowering.subscripts import WRITES

COMPILED = {*RULES, *MOVEMENTS, *WRITES, "logsigmoid"} - {"dropout"}
MOST_ENTRIES = 1000
RANDOM = random.Random(0)  # torch seeds the global one anew for each sample
EDGES = [0.0, 1.0, -1.0, 0.5, -0.5, 2.5, 3.0, 0.1, torch.inf, -torch.inf]


def visible(x):
    """A finite real array that shows infinities and NaN too, since a solve fails on them."""
    if x.is_complex():
        return torch.cat([visible(x.real), visible(x.imag)])
    x = x.double().reshape(-1)
    return torch.where(x.isfinite(), x, 7.0 * x.isnan() + 11.0 * x.isinf() + 13.0 * x.exp().isinf())


def compare(op, sample, edges):
    """None if the sample does not compile, else what differs."""
    leaves, layout = tree_flatten((sample.input, sample.args, sample.kwargs))
    inexact = [k for k, x in enumerate(leaves) if torch.is_tensor(x) and (x.is_floating_point() or x.is_complex())]
    if not inexact or not all(0 < leaves[k].numel() <= MOST_ENTRIES for k in inexact):
        return None
    values = [leaves[k].detach().resolve_conj().contiguous() for k in inexact]
    if op.name == "hypot" and any((x * x).isinf().any() for x in values):
        return None  # The manual says that its squares overflow.
    if edges:
        values = [torch.tensor(RANDOM.choices(EDGES, k=x.numel())).view(x.shape).to(x) for x in values]
    if op.name == "linalg.solve" and not edges and RANDOM.random() < 0.5:
        inexact, values = inexact[1:], values[1:]  # by a constant matrix
    # The state must be finite and real, so infinities are added to it.
    offsets = [torch.where(x.isfinite(), 0, x) for x in values]
    states = [torch.where(x.isfinite(), x, 0) for x in values]
    states = [torch.view_as_real(x).movedim(-1, 0) if x.is_complex() else x for x in states]
    states = [x.clone().requires_grad_() for x in states]

    def function(states):
        given = list(leaves)
        for k, x, offset in zip(inexact, states, offsets, strict=True):
            given[k] = (torch.complex(x[0], x[1]) if offset.is_complex() else x) + offset
        x, args, kwargs = tree_unflatten(given, layout)
        return torch.cat([visible(result) for result in tree_flatten(op.op(x, *args, **kwargs))[0]])

    try:
        wanted = function(states)
    except (RuntimeError, IndexError, ValueError):
        return None
    if not wanted.numel():
        return None
    func = lambda t, y: (*map(torch.zeros_like, y[:-1]), function(y[:-1]))
    options = {"method": "euler", "step_size": 1, "engine": "torch", "sensitivity": "discrete"}
    solution = solve(func, (*states, torch.zeros_like(wanted)), [0, 1], **options)
    if solution.fallback_reason:
        return None
    got = solution.y[-1][-1]
    if not torch.allclose(got, wanted, rtol=1e-9, atol=1e-9):
        k = (got - wanted).abs().argmax()
        return f"value {got[k].item()} for {wanted[k].item()} at {[x.flatten()[k % x.numel()].item() for x in values]}"
    if edges or not op.supports_autograd or not wanted.requires_grad:
        return ""
    weights = torch.randn_like(wanted)
    try:
        slopes = torch.autograd.grad(wanted, states, weights, materialize_grads=True)
    except RuntimeError:
        return ""
    if all(not x.is_sparse and x.isfinite().all() for x in slopes):
        for ours, theirs in zip(torch.autograd.grad(got, states, weights), slopes, strict=True):
            if not torch.allclose(ours, theirs, rtol=1e-7, atol=1e-8):
                return f"gradient off by {(ours - theirs).abs().max().item()}"
    return ""


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--share", type=float, default=1.0, help="of the samples, drawn at random")
    parser.add_argument("--edges", action="store_true", help="with ties, whole numbers and infinities as values")
    parser.add_argument("--complex", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    dtype = torch.complex128 if options.complex else torch.float64
    compared = failed = 0
    for op in op_db:
        name = op.name.split(".")[-1].strip("_")
        if (
            name not in (options.names or COMPILED)
            or op.name.startswith(("masked.", "sparse."))
            or not op.supports_dtype(dtype, "cpu")
        ):
            continue
        for sample in op.sample_inputs("cpu", dtype):
            if RANDOM.random() >= options.share:
                continue
            try:
                difference = compare(op, sample, options.edges)
            except Exception as error:
                difference = repr(error)[:200]
            compared += difference is not None
            if difference:
                failed += 1
                print(f"{op.name} {op.variant_test_name}: {difference}; {sample.summary()[:200]}", flush=True)
    print(f"{compared} samples compared, {failed} differ")
    sys.exit(failed > 0 or not compared)


if __name__ == "__main__":
    main()
