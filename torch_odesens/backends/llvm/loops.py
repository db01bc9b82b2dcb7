"""Loops for the array operations, so that the size of the code does not grow with the arrays."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from ...graph.arrays import Index, row_major
from ...graph.node import Shape
from .emitter import Emitter, View

MOST_RUNS = 4
NAN = "0x7FF8000000000000"


def copy(e: Emitter, shape: Shape, out: View, source: View) -> None:
    with e.nest(shape, [out, source]) as address:
        e.store(e.load(address(source)), address(out))


def fill(e: Emitter, size: int, out: View, value: str = "0.0") -> None:
    flat = out._replace(strides=(1,))
    with e.nest((size,), [flat]) as address:
        e.store(value, address(flat))


def _add_to(e: Emitter, address: str, term: str, flags: str = "") -> None:
    e.store(e.let(f"fadd {flags} double {e.load(address)}, {term}"), address)


def _box(to: np.ndarray, source: np.ndarray) -> tuple[Index, Index] | None:
    """Both position lists as equally strided runs, equally spaced, if they are."""
    uneven = np.flatnonzero((np.diff(to, 2) != 0) | (np.diff(source, 2) != 0))
    length = int(uneven[0]) + 2 if len(uneven) else len(to)
    if len(to) % length:
        return None
    pair = Index(to.reshape(-1, length)), Index(source.reshape(-1, length))
    return pair if pair[0].strides is not None and pair[1].strides is not None else None


def _boxes(to: np.ndarray, source: np.ndarray) -> list[tuple[Index, Index]] | None:
    boxes: list[tuple[Index, Index]] = []
    while len(to) and len(boxes) < MOST_RUNS:
        box = _box(to, source)
        if box is not None:
            return [*boxes, box]
        length = int(np.flatnonzero((np.diff(to, 2) != 0) | (np.diff(source, 2) != 0))[0]) + 2
        boxes.append((Index(to[None, :length]), Index(source[None, :length])))
        to, source = to[length:], source[length:]
    return None if len(to) else boxes


def move(e: Emitter, out: str, to: np.ndarray, base: str, source: np.ndarray, add: bool = False) -> None:
    """out[to] = base[source], or +=. Regular patterns get plain loops, others a table."""
    for target, value in _pairs(e, out, to, base, source):
        if add:
            _add_to(e, target, e.load(value))
        else:
            e.store(e.load(value), target)


def _pairs(e: Emitter, out: str, to: np.ndarray, base: str, source: np.ndarray) -> Iterator[tuple[str, str]]:
    boxes = _boxes(to, source)
    for writes, reads in boxes or ():
        views = View(out, writes.offset, writes.strides or ()), View(base, reads.offset, reads.strides or ())
        with e.nest(writes.shape, views) as address:
            yield address(views[0]), address(views[1])
    if boxes is None:
        views = View(e.table(to.astype(np.int64)), 0, (1,)), View(e.table(source.astype(np.int64)), 0, (1,))
        with e.nest(to.shape, views) as address:
            yield e.at(out, e.load(address(views[0]), "i64")), e.at(base, e.load(address(views[1]), "i64"))


def contract(e: Emitter, shape: Shape, out: View, factors: Sequence[View]) -> None:
    """Sum the product of `factors` over the axes of `shape` along which `out` does not move."""
    summed = [axis for axis, n in enumerate(shape) if n > 1 and not out.strides[axis]]
    kept = tuple(1 if axis in summed else n for axis, n in enumerate(shape))
    terms = tuple(n if axis in summed else 1 for axis, n in enumerate(shape))
    last = max((axis for axis, n in enumerate(shape) if n > 1), default=0)

    def product(addresses: Sequence[str]) -> str:
        values = [e.load(address) for address in addresses]
        return values[0] if len(values) == 1 else e.let(f"fmul contract double {values[0]}, {values[1]}")

    if last in summed or np.prod(terms) <= 4:
        with e.nest(kept, [out, *factors]) as outer:
            total = e.variable("double", "0.0")
            with e.nest(terms, factors, outer) as inner:
                _add_to(e, total, product([inner(factor) for factor in factors]), "reassoc contract nsz")
            e.store(e.load(total), outer(out))
    else:
        fill(e, int(np.prod(kept)), out)
        with e.nest(shape, [out, *factors]) as address:
            _add_to(e, address(out), product([address(factor) for factor in factors]), "contract")


def _unit_stride(e: Emitter, view: View, shape: Shape, axis: int) -> View:
    """`view`, copied if need be so that it is contiguous along `axis`."""
    if abs(view.strides[axis]) <= 1:
        return view
    order = [k for k in range(len(shape)) if k != axis] + [axis]
    moved = tuple(shape[k] for k in order)
    out = e.buffer(moved)
    copy(e, moved, out, view._replace(strides=tuple(view.strides[k] for k in order)))
    return out._replace(strides=tuple(out.strides[order.index(k)] for k in range(len(shape))))


def matmul(e: Emitter, a: View, b: View, stack: int, m: int, k: int, n: int) -> View:
    """The product of views with three strides each. The innermost loop is a long one over adjacent entries."""
    out = e.buffer((stack, m, n))
    if m > n and n < 8:
        out = out._replace(strides=(m * n, 1, m))
    along = "m" if out.strides[1] == 1 and m > 1 else "n"
    adjacent = a.strides[1] if along == "m" else b.strides[2]
    if k >= 8 and (max(m, n) < 8 or (adjacent > 1 and a.strides[2] == b.strides[1] == 1)):
        out = out._replace(strides=row_major((stack, m, n)))
        order = "smnk"
        if m > 1 or n > 1:
            a, b = _unit_stride(e, a, (stack, m, k), 2), _unit_stride(e, b, (stack, k, n), 1)
    elif along == "m":
        order, a = "snkm", _unit_stride(e, a, (stack, m, k), 1) if n > 1 else a
    else:
        order, b = "smkn", _unit_stride(e, b, (stack, k, n), 2) if m > 1 else b
    sizes = {"s": stack, "m": m, "k": k, "n": n}

    def walked(view: View, axes: str) -> View:
        return view._replace(strides=tuple(view.strides[axes.index(x)] if x in axes else 0 for x in order))

    contract(e, tuple(sizes[x] for x in order), walked(out, "smn"), [walked(a, "smk"), walked(b, "skn")])
    return out


@contextlib.contextmanager
def checked_position(e: Emitter, index: str, size: int) -> Iterator[str]:
    """Runs its body, with `index` as an integer, only if that lies in [0, size)."""
    low, high = e.let(f"fcmp oge double {index}, 0.0"), e.let(f"fcmp olt double {index}, {e.use(float(size))}")
    with e.when(e.let(f"and i1 {low}, {high}")):
        yield e.let(f"fptosi double {index} to i64")


def take(e: Emitter, shape: Shape, source: str, size: int, index: View) -> View:
    out = e.buffer(shape)
    with e.nest(shape, [out, index]) as address:
        target = address(out)
        e.store(NAN, target)
        with checked_position(e, e.load(address(index)), size) as position:
            e.store(e.load(e.at(source, position)), target)
    return out


def put(e: Emitter, shape: Shape, values: View, index: View, out_shape: Shape) -> View:
    out, size = e.buffer(out_shape), int(np.prod(out_shape))
    fill(e, size, out)
    with e.nest(shape, [values, index]) as address, checked_position(e, e.load(address(index)), size) as position:
        _add_to(e, e.at(e.at(out.base, out.offset), position), e.load(address(values)))
    return out


def search(e: Emitter, shape: Shape, knots: str, size: int, x: View, right: bool) -> View:
    """Bisection with a fixed number of rounds, every read clamped to the table."""
    out = e.buffer(shape)
    with e.nest(shape, [out, x]) as address:
        value, count = e.load(address(x)), "0"
        for bit in reversed(range(size.bit_length())):
            trial = e.let(f"add i64 {count}, {1 << bit}")
            inside = e.let(f"icmp sle i64 {trial}, {size}")
            last = e.let(f"sub i64 {e.let(f'select i1 {inside}, i64 {trial}, i64 {size}')}, 1")
            passed = e.let(f"fcmp {'ule' if right else 'ult'} double {e.load(e.at(knots, last))}, {value}")
            count = e.let(f"select i1 {e.let(f'and i1 {inside}, {passed}')}, i64 {trial}, i64 {count}")
        e.store(e.let(f"sitofp i64 {count} to double"), address(out))
    return out
