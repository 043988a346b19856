"""Run a function of the engine for one response at many values of θ."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from henderson.runtime.devices import Each, Runner
from henderson.runtime.placement import choose

Result = TypeVar("Result")


def at_nodes(
    fn: Callable[..., Result], static: Hashable, *shared: object, nodes: np.ndarray, size: int
) -> Result:
    """`fn(static, *shared, node)` for each row of `nodes`. One evaluation holds about `size` numbers."""
    runner = Runner(choose(None)[:1])
    found: Result = runner.map(fn, static, *runner.resident(shared), Each(nodes), size=size)
    return found
