"""Several devices, other platforms and a cluster."""

import os
import re
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

import henderson as hd
from henderson.core.at_theta import Question
from henderson.core.methods import METHODS
from henderson.estimation.problem import Problem
from henderson.inference.questions import answer
from henderson.repeated import schedule
from henderson.runtime import placement
from henderson.runtime.compiled import Program
from henderson.runtime.devices import mapped
from henderson.search.lanes import drain

ON_THREE_DEVICES = """
import sys
import jax, numpy as np, pandas as pd
import henderson as hd
from henderson.runtime import devices

class Watched(devices.Program):
    def _jit(self, options):
        def run(*arguments, jitted=super()._jit(options)):
            result = jitted(*arguments)
            used.append(sorted(shard.device.id for shard in jax.tree.leaves(result)[0].addressable_shards))
            return result
        return run

devices.Program, used = Watched, []
data, Y = pd.read_pickle(sys.argv[1])
model = hd.Model.from_formula("y ~ arm + x + (1 | g)", data)
many = model.fit_many(Y, chunk=38)
results = many.theta, many.coefficients(arrays=True)["p"], model.fit_many(Y, device=jax.devices()[2]).theta
fit = model.replace(y=Y[:, 9]).fit(device=jax.devices()[1])
resident = fit._fitted.estimator.data.cross_products
single = fit.coefficients()["p"], [device.id for device in resident.devices()]
pd.to_pickle((*results, used, single), sys.argv[1])
"""


def test_work_is_sharded_or_stays_on_the_chosen_device(data, Y, many, tmp_path):
    pd.to_pickle((data, Y), path := tmp_path / "exchange")
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", ON_THREE_DEVICES, path], env=environment, check=True)
    sharded, p, chosen, used, single = pd.read_pickle(path)
    assert used == [[0, 1, 2]] * 3 + [[2]]
    assert_allclose(sharded, many.theta, rtol=1e-9)
    assert single[1] == [1]
    assert_allclose(single[0], p[9], rtol=1e-7)
    assert_allclose(chosen, many.theta, rtol=1e-9)
    assert_allclose(p, many.coefficients(arrays=True)["p"], rtol=1e-8)


def loop_lengths(text):
    """The constants that the loops of a StableHLO module count up to."""
    lengths = set()
    for loop in re.finditer(r"cond \{[^}]*?compare +LT, %iterArg\w*, (%c\w*)", text):
        lengths.add(int(re.findall(rf"{loop[1]} = stablehlo.constant dense<(\d+)>", text[: loop.end()])[-1]))
    return lengths


def test_a_loop_over_lanes_would_be_seen():
    looped = jax.export.export(jax.jit(lambda x: jax.lax.map(jax.numpy.sin, x)), platforms=["cuda"])
    assert loop_lengths(looped(np.ones(40, np.float32)).mlir_module()) == {40}


@pytest.mark.parametrize(
    ("formula", "residual"), [("y ~ x + (t + x | g) + (1 | h)", None), ("y ~ x + (1 | g)", "ar1(t | g)")]
)
@pytest.mark.parametrize("weighted", [False, True])
def test_programs_lower_for_cuda_without_a_host_call(data, Y, formula, residual, weighted):
    problem = Problem.of(hd.Model.from_formula(formula, data, residual)._systems, "reml", "expected")
    space = problem.reweighted_space if weighted else problem.batch_space
    system, k, real = space.system, space.system.layout.count, np.ones(40, bool)
    responses = problem.reweighting.reduce(Y.T, 1 + Y.T**2, None)[0] if weighted else system.respond(Y.T)
    question = Question.of(system.layout, "fixed_mse", METHODS["kenward-roger"])
    thetas = [None, responses, np.ones((40, k)), np.ones((40, k, k)), None]
    programs = [
        (
            drain,
            (replace(space.plan, effects=False), 11),
            (system.data, space.search),
            (responses, np.ones((40, *space.unit_starts.shape))),
        ),
        (mapped, (answer, question), [system.data, None, None, None, None], thetas),
    ]
    for fn, static, shared, batch in programs:
        with jax.enable_x64(True):
            closed = jax.jit(lambda *arguments, fn=fn, static=static: fn(static, *arguments))
            exported = jax.export.export(closed, platforms=["cuda"])(shared, batch, real)
        text = exported.mlir_module()
        assert exported.platforms == ("cuda",) and (fn is mapped or "stablehlo.while" in text)
        # The lanes are 11 or 40, and a step has 3 candidates in each. No matrix here has such a size.
        assert not loop_lengths(text) & {11, 33, 40}
        assert not any(word in text for word in ("python_gpu_callback", "infeed", "outfeed", "@lapack"))


@pytest.mark.parametrize("solver", ["reference", "nested", "sparse"])
def test_a_single_fit_and_its_test_lower_for_cuda(data, solver):
    model = hd.Model.from_formula("y ~ x + (t + x | g) + (1 | h)", data, solver=solver)
    with jax.enable_x64(True):
        whole = jax.jit(
            lambda model: model.test(model.fit_theta(), ["Intercept", "x"], ddf="satterthwaite").p
        )
        leaves, tree = jax.tree.flatten(model)
        flat = jax.jit(lambda *leaves: whole(tree.unflatten(leaves)))
        text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("python_gpu_callback", "optimization_barrier", "@lapack"))


def test_the_options_for_the_cpu_are_set_on_the_cpu_alone():
    for program in (Program(len), Program(len, batch=True), Program(len, optimized=False)):
        assert program.options("cpu", [np.ones(3)])
        assert program.options("gpu", [np.ones(3)]) == {}


class Card(NamedTuple):
    """Stands in for an accelerator."""

    platform: str = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 2**30}


def test_a_single_fit_goes_to_a_card_if_it_is_large_and_fits_there(monkeypatch):
    cpu = placement.host()
    monkeypatch.setattr(placement, "choose", lambda device: (Card(),))
    assert placement.for_one_fit(None, large=False, needed_bytes=1) == cpu
    assert placement.for_one_fit(None, large=True, needed_bytes=1) == Card()
    assert placement.for_one_fit(None, large=True, needed_bytes=2**31) == cpu
    assert placement.for_one_fit("gpu", large=False, needed_bytes=1) == Card()
    with pytest.raises(hd.InputError, match=r"2\.0 GiB, and .* has 1\.0 GiB"):
        placement.for_one_fit("gpu", large=True, needed_bytes=2**31)


def test_without_an_accelerator_both_the_fit_and_the_check_say_so(oneway, Y):
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    script = Path(__file__).parents[2] / "benchmarks/gpu.py"
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.returncode == 1 and "There is no accelerator" in done.stderr
    with pytest.raises(hd.InputError, match="no 'abacus' device"):
        oneway.replace(y=Y[:, 9]).fit(device="abacus")


def test_threads_share_the_cores_with_blas_and_leave_it_as_it_was(monkeypatch):
    def blas_threads(_=None):
        return {each["num_threads"] for each in schedule._blas().info()}

    monkeypatch.setattr(schedule, "_cores", lambda: 4)
    for users, share in ((4, 2), (1, 1)):
        with threadpool_limits(users, "blas"):
            assert all(during <= {share} for during in schedule.on_threads(blas_threads, range(2)))
            assert blas_threads() <= {users}


def test_a_dask_array_needs_no_client(oneway, Y, many):
    array = pytest.importorskip("dask.array").from_array(Y, chunks=(20, 7))
    assert_array_equal(oneway.fit_many(array, chunk=16).theta, many.theta)


def test_a_cluster_survives_the_loss_of_a_worker(data, oneway, Y, many):
    distributed, da = pytest.importorskip("distributed"), pytest.importorskip("dask.array")

    def hold(block, block_id=None):
        """The run cannot pass this block until the worker that reached it is dead."""
        if block_id == (0, 5) and not distributed.Event("killed").is_set():
            distributed.Queue("victim").put(os.getpid())
            distributed.Event("killed").wait(120)
        return block

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        workers, killed = {nanny.pid for nanny in cluster.workers.values()}, []

        def kill():
            pid = distributed.Queue("victim", client).get(timeout=120)
            assert pid in workers
            os.kill(pid, signal.SIGKILL)
            killed.append(pid)
            distributed.Event("killed", client).set()

        killer = threading.Thread(target=kill)
        killer.start()
        array = da.from_array(Y, chunks=(-1, 4)).map_blocks(hold, meta=np.empty((0, 0)))
        remote = oneway.fit_many(array, chunk=4, client=client)
        killer.join()
        assert killed and killed[0] not in client.run(os.getpid).values()
        assert_array_equal(remote.theta, many.theta)
        assert_array_equal(remote.random_effects(), many.random_effects())
        assert_array_equal(oneway.fit_many(Y, client=client).loglik, many.loglik)

        def on_a_worker(block):
            distributed.get_worker()
            return block

        W, S = np.exp(Y[:, ::-1]), (Y > 0).astype(np.int8)
        there = [
            da.from_array(each, chunks=(-1, 8)).map_blocks(on_a_worker, meta=each[:0, :0])
            for each in (Y, W, S)
        ]
        weighted = oneway.fit_many(there[0], weights=there[1], chunk=16, client=client)
        assert_array_equal(weighted.random_effects(), oneway.fit_many(Y, weights=W).random_effects())
        assert_array_equal(oneway.scan(there[2], client=client).test("scan").p, oneway.scan(S).test("scan").p)

        studies = pd.concat([data.assign(y=Y[:, j], study=j).iloc[j:] for j in range(9, 12)])
        fit_by = partial(hd.fit_by, "y ~ arm + x + (1 | g)", studies, "study", chunk=2)
        assert_allclose(fit_by(client=client).coefficients(), fit_by().coefficients(), rtol=1e-9)
    assert_array_equal(remote.coefficients(), many.coefficients())
