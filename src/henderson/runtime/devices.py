"""Run the engine's functions on many responses: in batches of a fixed shape, sharded over the devices."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from henderson.runtime.compiled import Program, own_settings
from henderson.runtime.forks import check_process
from henderson.runtime.placement import Device, memory_bytes, placed

# The most lanes, and the most numbers in all of them. A CPU is fastest while they stay in its cache.
CPU_LANES, CPU_NUMBERS = 128, 100_000
ACCELERATOR_LANES, ACCELERATOR_NUMBERS = 8192, 8_000_000
# With its derivatives and its temporaries, a number in a lane takes about so many bytes.
BYTES_A_NUMBER = 4000

# Nested tuples of arrays that have the responses first.
Tree = TypeVar("Tree")

_single = functools.cache(Program)


def power_of_two(most: float) -> int:
    """The largest that is at most `most`, and at least 1."""
    return 2 ** int(np.log2(max(most, 1)))


def lanes_for(platform: str, size: int, memory: float = np.inf) -> int:
    """How many evaluations of `size` numbers each a device with so many bytes of `memory` takes at once."""
    if platform == "cpu":
        return power_of_two(min(CPU_LANES, CPU_NUMBERS / size))
    return power_of_two(min(ACCELERATOR_LANES, min(ACCELERATOR_NUMBERS, memory / BYTES_A_NUMBER) / size))


def take(tree: Tree, index: int | slice | np.ndarray | jax.Array | None) -> Tree:
    """Some of the responses: one without its axis by a number, or with None the one with an axis."""
    return jax.tree.map(lambda part: part[index], tree)


def join(trees: Sequence[Tree]) -> Tree:
    """The responses of all."""
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def _mesh(devices: tuple[Device, ...]) -> Mesh:
    return Mesh(np.array(devices), ("responses",))


@functools.cache
def compiled(fn: Callable[..., Any], devices: tuple[Device, ...]) -> Any:
    """`fn(static, shared, batch, real)` as a program. Each device gets a share of the last two arguments."""
    if len(devices) == 1:
        return Program(fn, device=devices[0], batch=True)
    mesh, whole, split = _mesh(devices), PartitionSpec(), PartitionSpec("responses")

    def sharded(static: Hashable, *arguments: Any) -> Any:
        own = functools.partial(fn, static)
        specs = (whole, split, split)
        return jax.shard_map(own, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(*arguments)

    return Program(sharded, device=devices[0], batch=True)


class Each(NamedTuple):
    """Marks an argument that has a leading axis of responses."""

    values: Any


def _merge(shared: Sequence[Any], own: Sequence[Any]) -> list[Any]:
    return [a if b is None else b for a, b in zip(shared, own, strict=True)]


def mapped(static: tuple[Callable[..., Any], Any], shared: Any, batch: Any, _: Any) -> Any:
    """A function of the engine and its static argument, applied to each response of a batch."""
    fn, first = static
    return jax.vmap(lambda own: fn(first, *_merge(shared, own)))(batch)


def inline(fn: Callable[..., Any], static: Hashable, *arguments: Any, size: int) -> Any:
    """A runner's `map`, for the one response that is being traced."""
    return fn(static, *(each.values if isinstance(each, Each) else each for each in arguments))


class Alone:
    """The runner of a single fit: its arguments and results have no axis of responses."""

    def map(self, fn: Callable[..., Any], static: Hashable, *arguments: Any, size: int) -> Any:
        """`fn(static, *arguments)`, as a program."""
        return inline(_single(fn), static, *arguments, size=size)


@dataclass(frozen=True, eq=False)
class Runner:
    """Runs functions on many responses.

    Unless `batched`, responses go one at a time through the programs of a single fit.

    No shape depends on the number of responses, so neither does a result, and nothing is compiled twice.
    """

    devices: tuple[Device, ...]
    batched: bool = True
    _resident: dict[int, tuple[object, Any]] = field(default_factory=dict, repr=False)

    def resident(self, shared: Tree) -> Tree:
        """Arrays that all responses share, as they are on the devices. They are sent there once."""
        check_process()
        if not self.batched:
            return shared
        if id(shared) not in self._resident:
            several = len(self.devices) > 1
            target = NamedSharding(_mesh(self.devices), PartitionSpec()) if several else self.devices[0]
            with own_settings():
                # The original is kept too, so that its id stays its own.
                self._resident[id(shared)] = shared, jax.device_put(shared, target)
        return self._resident[id(shared)][1]

    def lanes(self, size: int) -> int:
        """How many evaluations of `size` numbers each a device takes at once."""
        platform = self.devices[0].platform
        return lanes_for(platform, size, np.inf if platform == "cpu" else memory_bytes(self.devices[0]))

    def run(self, fn: Callable[..., Any], static: Hashable, shared: Any, responses: Any, width: int) -> Any:
        """`compiled(fn)` on all `responses`, `width` to a device. `real` tells them from the padding."""
        count, shards, results = len(jax.tree.leaves(responses)[0]), len(self.devices), []
        for start in range(0, count, width * shards):
            size = min(width * shards, count - start)
            sizes = size // shards + (np.arange(shards) < size % shards)
            real = (np.arange(width) < sizes[:, None]).ravel()
            full = size == len(real)
            batch = take(responses, slice(start, start + size) if full else start + np.cumsum(real) - 1)
            result = compiled(fn, self.devices)(static, shared, batch, real)
            results.append(take(result, slice(size) if shards == 1 else real))
        return join(results)

    def map(self, fn: Callable[..., Any], static: Hashable, *arguments: Any, size: int) -> Any:
        """`fn(static, *arguments)` for each response. One evaluation holds about `size` numbers."""
        shared = [None if isinstance(each, Each) else each for each in arguments]
        own = [each.values if isinstance(each, Each) else None for each in arguments]
        if self.batched:
            return self.run(mapped, (fn, static), shared, own, self.lanes(size))
        with placed(self.devices[0]):
            count = len(jax.tree.leaves(own)[0])
            results = [_single(fn)(static, *_merge(shared, take(own, i))) for i in range(count)]
        return jax.tree.map(lambda *parts: np.stack(parts), *results)
