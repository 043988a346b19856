"""The program of Newton's method on one response: how it is compiled, and how it shows its progress."""

from __future__ import annotations

import threading
from functools import partial

import numpy as np
from jax import Array

from henderson.mme import Data, Layout, Response, attach, footprint, typical_variance
from henderson.runtime.compiled import Program
from henderson.runtime.progress import SECONDS_BEFORE_A_BAR, watched
from henderson.search import newton
from henderson.search.lanes import search_from
from henderson.search.newton import Plan, Search, State
from henderson.search.outcome import Outcome, conclude

# Up to so many numbers in all directions of θ, the compiler's optimizer takes a second or more, and saves
# less than a millisecond in an evaluation.
TINY = 8192


def is_tiny(layout: Layout, data: Data) -> bool:
    """Whether the search is compiled without LLVM's optimizer."""
    return not layout.large and footprint(data) * layout.count <= TINY


def run(plan: Plan, data: Data, response: Response, search: Search) -> Outcome:
    """The best end of the searches from all starts."""
    if plan.layout.large:
        return _search_in_view(plan, data, response, search)
    search_small = _search_tiny if is_tiny(plan.layout, data) else _search_small
    return search_small(plan, data, response, search)


_search_small = Program(search_from, optimized=True)
_search_tiny = Program(search_from, optimized=False)


@partial(Program, optimized=True)
def _search_on(
    plan: Plan, data: Data, response: Response, search: Search, state: State, to_end: Array
) -> tuple[State, Outcome]:
    variance = typical_variance(data, response)
    state = newton.go_on(plan, attach(data, response), search, variance, state, to_end)
    return state, conclude(plan, search.box, variance, state)


def _search_in_view(plan: Plan, data: Data, response: Response, search: Search) -> Outcome:
    """`search_from` for a large model. If somebody is watching, it reports after each evaluation."""
    state = newton.begin(plan, data, search)
    if not watched() or threading.current_thread() is not threading.main_thread():
        return _search_on(plan, data, response, search, state, np.True_)[1]
    from tqdm.auto import tqdm

    shape = "fitting: step {n} [{elapsed}]{postfix}"
    with tqdm(bar_format=shape, delay=SECONDS_BEFORE_A_BAR, leave=False) as bar:
        while True:
            state, outcome = _search_on(plan, data, response, search, state, np.False_)
            if state.done:
                return outcome
            point = state.current
            gain = f"log-likelihood {-point.expansion.value:.3f}, about {point.decrement / 2:.1g} to gain"
            bar.set_postfix_str(gain, refresh=False)
            bar.update()
