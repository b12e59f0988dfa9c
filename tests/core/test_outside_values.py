"""A model that is built anew sees the present values of all that its functions read."""

import functools
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import difphys as dp
from difphys import fem

GAIN, TABLE, SETTINGS = 1.0, np.ones(1), {"gain": [1.0]}
holder = types.SimpleNamespace(gain=1.0)
config = types.ModuleType("config")
config.gain = 1.0


def helper():
    return GAIN


class Device:
    gain = 1.0

    def read(self):
        return self.gain


def closure():
    gain = 1.0

    def change(value):
        nonlocal gain
        gain = value

    return lambda: gain, change


def set_global(value):
    sys.modules[__name__].GAIN = value


device = Device()
WAYS = {
    "global": (lambda: GAIN, set_global),
    "through a helper": (lambda: helper(), set_global),
    "array written in place": (lambda: TABLE[0], TABLE.fill),
    "nested container": (lambda: SETTINGS["gain"][0], lambda v: SETTINGS["gain"].insert(0, v)),
    "attribute": (lambda: holder.gain, functools.partial(setattr, holder, "gain")),
    "module": (lambda: config.gain, functools.partial(setattr, config, "gain")),
    "method": (device.read, functools.partial(setattr, device, "gain")),
    "closure": closure(),
}


@pytest.mark.parametrize("way", WAYS)
def test_each_way_to_read_a_value(way):
    read, change = WAYS[way]

    def function(m):
        return read() * m

    for gain in (2.0, 3.0, 2.0):
        change(gain)
        assert dp.Explicit(function)(5.0) == 5 * gain


def test_each_kind_of_function():
    def residual(u, m):
        return u - GAIN * m

    def step(u, m, k):
        return u + GAIN * m

    def observe(u, m):
        return GAIN * u

    def prior(m):
        return GAIN * m**2 / 2

    def form(u, v):
        return GAIN * u.value * v.value

    space, same = fem.Space(fem.rectangle(1, 1)), dp.Explicit(jnp.positive)
    for gain in (2.0, 3.0):
        set_global(gain)
        assert dp.Steady(residual, 0.0)(1.0) == gain
        assert dp.Evolution(step, 0.0, 1, save="last")(1.0) == gain
        assert space.matrix(form).values.sum() == pytest.approx(gain)
        fit = dp.minimize(dp.Problem(same, dp.LeastSquares(observe, 1.0), prior), 1.0)
        assert fit.params == pytest.approx(1 / (gain + 1))


def test_the_same_values_do_not_trace_again(caplog):
    def function(m):
        return GAIN * TABLE * m

    dp.Explicit(function)(1.0)
    with jax.log_compiles():
        dp.Explicit(function)(2.0)
        assert not caplog.records
        set_global(GAIN + 1)
        dp.Explicit(function)(2.0)
        assert caplog.records
