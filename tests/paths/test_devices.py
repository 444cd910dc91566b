import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import common
import jax
import numpy as np
import pytest
from jax import export

import srcv_jax as sj
from srcv_jax._noise.sobol import Sobol
from srcv_jax._noise.threefry import Threefry


def test_devices_and_processes_agree_to_rounding():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    script = [sys.executable, Path(__file__).with_name("on_devices.py")]
    local = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    runs = [
        subprocess.Popen([*script, *arguments], stdout=subprocess.PIPE, text=True, env=local)
        for arguments in ([port, "0"], [port, "1"], [])
    ]
    try:
        lines = [run.communicate(timeout=500)[0].splitlines()[-1] for run in runs]
    finally:
        for run in runs:
            run.kill()
    rows = [row for line in lines for row in json.loads(line)]
    np.testing.assert_allclose(rows, [rows[2]] * 4, rtol=1e-7)


def test_regressions_and_second_derivatives_where_the_devices_take_every_core():
    script = [sys.executable, Path(__file__).with_name("on_two_devices.py")]
    run = subprocess.run(script, stdout=subprocess.PIPE, text=True, timeout=300, check=True)
    np.testing.assert_allclose(*json.loads(run.stdout.splitlines()[-1]), rtol=1e-6)


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (common.heston(), None),
        (common.heston(), sj.methods.sobol()),
        (common.basket(4), sj.methods.neural(4)),
    ],
)
def test_lowers_for_accelerators_in_float32(key, float32, problem, method):
    def price(problem):
        control = sj.fit(key, problem, method=method, paths=500)
        return (
            sj.evaluate(key, problem, control).mean
            + sj.estimate(key, problem, method=sj.methods.smc()).mean
        )

    leaves, structure = jax.tree.flatten(problem)
    both = jax.jit(jax.value_and_grad(lambda leaves: price(structure.unflatten(leaves))))
    text = export.export(both, platforms=["cuda", "tpu"])(leaves).mlir_module()
    assert "lapack" not in text and "callback" not in text and "xf64" not in text


def test_blocks_past_two_to_the_31_paths_are_new(key):
    problem = common.black_scholes()
    control = sj.fit(key, problem, method=sj.methods.smc(), steps=1)
    numbers = [0, 2**31 // 128, 2**32 // 128, 2**20, 2**30]
    source = Threefry.of(key, 0, 128)
    for each in (source, Sobol.of(source)):
        assert len({tuple(np.asarray(each.block(i).words(0))) for i in numbers}) == len(numbers)
    shape = jax.eval_shape(lambda: sj.evaluate(key, problem, control, paths=2**33 + 1))
    assert shape.paths == 2**33 + 1
