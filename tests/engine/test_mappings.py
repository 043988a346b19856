"""Our programs and the process's memory mappings, under a limit that is lowered by hand."""

import gc
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import henderson as hd
from henderson.runtime import mappings
from henderson.runtime.compiled import Program

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the mappings")


@pytest.fixture
def leave(monkeypatch):
    """Leaves so many mappings free, as if others had taken the rest. Other tests' programs are left alone."""
    jnp.zeros(1).block_until_ready()
    gc.collect()
    monkeypatch.setattr(mappings, "CROWDED", 100)
    monkeypatch.setattr(mappings, "holders", [])
    monkeypatch.setattr(mappings, "RESERVE", 20)
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("The user's caches were cleared."))
    free = mappings._free

    def leave(count):
        foreign = free() - count
        monkeypatch.setattr(mappings, "_free", lambda: free() - foreign)

    return leave


def counting():
    """A new function of a static and an array argument, and the list of its traces."""
    traces = []

    def scaled(factor, x):
        traces.append(factor)
        return factor * jnp.cumsum(x)

    return scaled, traces


def test_what_others_have_mapped_drops_nothing(leave):
    scaled, traces = counting()
    ours = Program(scaled)
    leave(1000)
    for factor in (1, 2, 1, 2):
        assert ours(factor, np.ones(2))[1] == 2 * factor
        mappings.make_room()
    assert traces == [1, 2]


def test_our_programs_go_before_they_use_up_the_mappings_and_those_of_the_user_stay(leave):
    scaled, traces = counting()
    theirs, their_traces = counting()
    ours = Program(scaled)
    theirs = jax.jit(theirs, static_argnums=0)
    theirs(1, np.ones(2))
    ours(0, np.ones(2))
    leave(150)
    for factor in [*range(1, 30), 0]:
        assert ours(factor, np.ones(2))[1] == 2 * factor
        assert mappings._free() > 0
    theirs(1, np.ones(2))
    assert traces.count(0) == 2
    assert their_traces == [1]


def test_nothing_is_compiled_where_all_caches_are_gone_and_others_have_left_no_room(leave, monkeypatch):
    cleared, ours = [], Program(counting()[0])
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    leave(5)
    with pytest.raises(hd.HendersonError, match="memory mappings"):
        ours(3, np.ones(2))
    assert cleared == [True]
    assert jax.jit(lambda x: x + 1)(1) == 2
    leave(1000)
    assert ours(3, np.ones(2))[1] == 6
