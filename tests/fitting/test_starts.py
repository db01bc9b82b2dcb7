"""Many starts: where they lie, that workers do not change the result, and Ctrl-C."""

import multiprocessing
import os
import signal
import warnings
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from curves import NOISE, T, agree
from scipy.optimize import OptimizeWarning

from torch_odesens import fit, solve


def oscillator(by_solve):
    """A closure with many local minima. Starts above 9 fail, and the float32 default of a new process would show."""
    data = torch.cos(3 * T) + 0.05 * NOISE

    def residuals(x):
        func = lambda t, y, w: [y[1], -w * w * y[0]]
        y = solve(func, [1.0, 0.0], T, args=(x,), method="tsit5").y[:, 0] if by_solve else torch.cos(x * T)
        return (y - data + torch.tensor(0.01)) * (9 - x).sign().sqrt().detach()

    return residuals


def run(by_solve=False, **options):
    return fit(oscillator(by_solve), 8.0, (0, 10), **{"starts": 11, "seed": 1, **options})


def assert_same_as_serial(workers, by_solve=False):
    serial, result = run(by_solve), run(by_solve, workers=workers)
    assert result.losses.equal(serial.losses) and result.x.equal(serial.x) and str(result) == str(serial)
    assert list(result.failures) == list(serial.failures) and len(serial.failures) == 1


def test_starts_are_x0_and_a_latin_hypercube_and_find_the_best_minimum():
    def starts_of(seed):
        seen = []

        def recording(task, starts):
            seen.extend(x for _, x in starts)
            return map(task, starts)

        fit(lambda x: x - 1, [0.5, 15], ([0, 10], [8, 18]), starts=9, seed=seed, absolute_sigma=True, workers=recording)
        return np.array(seen)

    state = torch.get_rng_state()
    first, *rest = points = starts_of(0)
    assert first.tolist() == [0.5, 15] and np.sort(np.floor(rest), 0).T.tolist() == [[*range(8)], [*range(10, 18)]]
    assert (points == starts_of(0)).all() and (points[1:] != starts_of(1)[1:]).all()
    assert torch.get_rng_state().equal(state)
    assert run(starts=1).x > 4
    agree(run().x, 3, 0.01)


def test_a_count_of_processes():
    assert_same_as_serial(2)
    with pytest.raises(ZeroDivisionError):
        fit(lambda x: 1 // 0, 0.0, (0, 1), starts=2, workers=2)


def test_a_process_pool_in_any_order():
    run(by_solve=True)  # so that the processes need not compile
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert_same_as_serial(lambda task, starts: pool.imap_unordered(task, starts[::-1]), by_solve=True)


def test_threads_leave_the_warning_filters_as_they_were():
    run(by_solve=True)
    filters = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        assert_same_as_serial(pool.map, by_solve=True)
    assert warnings.filters == filters


def test_a_dask_cluster():
    from dask.distributed import Client, LocalCluster

    # Without a dashboard the scheduler still serves its health over HTTP, so that too is put on the loopback address.
    addresses = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", scheduler_kwargs=scheduler, **addresses
        ) as cluster,
        Client(cluster) as client,
    ):
        assert_same_as_serial(client.map, by_solve=True)


def interrupting(after):
    def workers(task, starts):
        yield from map(task, starts[:after])
        os.kill(os.getpid(), signal.SIGINT)
        yield from map(task, starts[after:])

    return workers


def test_ctrl_c_keeps_the_starts_that_have_ended(ctrl_c):
    with pytest.warns(OptimizeWarning, match="Interrupted after 4 of 11 starts"):
        result = run(workers=interrupting(4))
    assert len(result.losses) == 4 and result.standard_errors.isfinite() and "Interrupted" in result.message
    with pytest.raises(KeyboardInterrupt):
        run(workers=interrupting(0))


def test_ctrl_c_keeps_futures_that_have_ended_and_cancels_the_rest():
    class Awaited(Future):
        def result(self):
            raise KeyboardInterrupt

    futures = [Awaited(), Future(), Future()]

    def workers(task, starts):
        futures[1].set_result(task(starts[0]))
        return futures

    with pytest.warns(OptimizeWarning, match="Interrupted after 1 of 3 starts"):
        assert run(starts=3, workers=workers).loss == run(starts=1).loss
    assert futures[0].cancelled() and futures[2].cancelled()


def test_a_second_ctrl_c_keeps_the_estimate():
    residuals, pressed = oscillator(False), []

    def objective(x):
        if pressed:
            raise KeyboardInterrupt
        return residuals(x)

    def workers(task, starts):
        yield task(starts[0])
        pressed.append(True)
        yield task(starts[1])

    with pytest.warns(OptimizeWarning, match="Interrupted"):
        result = fit(objective, 2.9, (0, 10), starts=2, workers=workers)
    agree(result.x, 3, 0.01)
    assert result.standard_errors.isnan() and not result.success


def test_progress(capsys):
    run(starts=2)
    assert capsys.readouterr().err == ""
    run(starts=2, progress=True)
    assert "2/2" in capsys.readouterr().err
