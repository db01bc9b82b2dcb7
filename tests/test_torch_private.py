"""What the library assumes of torch's private names, so that a new release of torch fails here first."""

import re
import runpy

import pytest
import torch
from problems import ROOT, tensor
from torch.autograd import forward_ad
from torch.func import grad, jvp, vmap

from torch_odesens import torch_private as private


def test_no_other_module_uses_them():
    for path in (ROOT / "torch_odesens").rglob("*.py"):
        if path.name != "torch_private.py":
            assert not re.search(r"\btorch(\.\w+)*\._[a-zA-Z]|\._(version|base)\b", path.read_text()), path


def test_a_missing_name_is_an_error_that_names_the_versions(monkeypatch):
    monkeypatch.delattr(torch.autograd, "_get_sequence_nr")
    with pytest.raises(ImportError, match=r"_get_sequence_nr.*It works with torch"):
        runpy.run_path(private.__file__, run_name="torch_odesens.torch_private_again")


def test_pulling_back_and_retaining_the_graph():
    x, unused, kept = tensor(1, 2, grad=True), tensor(3, grad=True), []
    y = x * x
    assert not private.has_hooks(y)
    y.register_hook(lambda _: kept.append(private.keeps_graph()))
    gradient, none = private.pull(y, tensor(1, 1), (x, unused))
    assert private.has_hooks(y) and gradient.tolist() == [2, 4] and none is None and x.grad is None
    y.sum().backward()
    assert kept == [True, False]


def test_a_backward_pass_says_where_it_will_go():
    x, other, seen = tensor(1, grad=True), tensor(2, grad=True), []
    wanted, unwanted = x * 2, other * 2
    y = wanted * unwanted
    y.register_hook(lambda _: seen.append([private.will_reach(v.grad_fn) for v in (wanted, unwanted)]))
    torch.autograd.grad(y, x, retain_graph=True)
    y.backward()
    assert seen == [[True, False], [True, True]]


def test_what_is_differentiated_and_what_is_batched():
    seen = []

    def look(x):
        seen.append([(private.is_differentiated(v), private.is_batched(v)) for v in (x * 2, torch.ones(1) * 2)])
        return x.sum()

    x = tensor(1, 2)
    look(x), grad(look)(x), jvp(look, (x,), (x,)), vmap(look)(x), jvp(vmap(look), (x,), (x,))
    with forward_ad.dual_level():
        look(forward_ad.make_dual(x, x))
    wanted = [(False, False), (True, False), (True, False), (False, True), (True, True), (True, False)]
    assert seen == [[pair, (False, False)] for pair in wanted]


def test_plain_values_put_the_mapped_axes_first():
    x = torch.randn(2, 3, 4)

    def look(column):
        with private.outside_transforms():
            assert torch.equal(private.plain_values(column), x.permute(2, 1, 0))
            assert torch.equal(private.stand_in(column), x[:, 0, 0])
        return column.sum()

    vmap(vmap(grad(look), 1), 2)(x)


def test_modes_hooks_and_recorders_are_seen():
    from torch.fx.experimental.proxy_tensor import make_fx
    from torch.utils.flop_counter import FlopCounterMode

    seen = []
    look = lambda: seen.append((private.is_being_recorded(), private.has_dispatch_mode()))
    look(), make_fx(lambda x: look() or x + 1)(tensor(1))
    with FlopCounterMode(display=False):
        look()
        assert private.has_global_module_hooks()
    assert seen == [(False, False), (True, True), (False, True)] and not private.has_global_module_hooks()


def test_the_eager_stance_passes_over_a_compiler():
    graphs = []
    doubled = torch.compile(lambda x: 2 * x, backend=lambda graph, inputs: graphs.append(graph) or graph)
    private.EAGER_STANCE.enter()
    try:
        assert doubled(tensor(1)) == 2 and not graphs
    finally:
        private.EAGER_STANCE.leave()
    assert doubled(tensor(1)) == 2 and graphs


def test_made_since_and_version():
    x = tensor(1, grad=True)
    before, mark = x * 2, private.next_sequence_number()
    after = x * 2
    assert private.made_since(after, mark) and not private.made_since(before, mark) and not private.made_since(x, mark)
    assert private.version(after.add_(1)) == private.version(before) + 1


def test_vectorised_jacobians_use_the_older_batching():
    def hook(cotangent):
        assert private.is_legacy_batched(cotangent)
        seen.append(private.remove_legacy_batch(cotangent, private.legacy_batch_level()))

    def doubled(x):
        y = 2 * x
        y.register_hook(hook)
        return y

    seen = []
    torch.autograd.functional.jacobian(doubled, tensor(1, 2), vectorize=True)
    assert torch.equal(seen[0], torch.eye(2))


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has no TorchScript")
def test_a_dispatch_mode_sees_into_torchscript_and_what_is_written():
    class Lister(private.DispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            seen.append(private.schema_of(operator))
            return operator(*args, **kwargs or {})

    seen, x = [], tensor(1, 2)
    scripted = torch.jit.trace(lambda x: x.t().sin_(), x.clone())
    with Lister():
        result = scripted(x)
        with private.without_dispatch_modes():
            x.cos()
    assert seen == [("t", (), True), ("sin_", ((0, "self"),), False)]
    assert private.storage_id(result) == private.storage_id(x) != private.storage_id(x.clone())


def test_a_placeholder_has_a_form_and_no_values():
    x = private.Placeholder.like(torch.ones(2, 3, requires_grad=True))
    assert (x.shape, x.device.type, x.requires_grad) == ((2, 3), "cpu", True)
    with pytest.raises(RuntimeError, match="no values"):
        torch.autograd.Variable(x)


def test_the_state_of_saved_tensor_hooks():
    assert private.allows_saved_tensor_hooks() and not private.has_saved_tensor_hooks()
    with torch.autograd.graph.save_on_cpu():
        assert private.has_saved_tensor_hooks()
    assert grad(lambda x: x.sum() * private.allows_saved_tensor_hooks())(tensor(1)) == 0
