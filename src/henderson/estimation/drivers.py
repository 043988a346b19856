"""Who turns the loop of Newton's method on one response: the host, or for a large model the device.

A small model's wait is its compilation, and over half of that is the search's own arithmetic. So the host
alternates two programs: the model's `evaluate`, and a `decide` that all models of a kind share. A large model
has the loop in one program, which keeps its memory from one evaluation to the next.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.estimation import newton
from henderson.estimation.feasible import Box
from henderson.estimation.newton import Evaluation, Plan, Point, Search, State
from henderson.estimation.step import Kind
from henderson.mme import Data, Expansion, Response, attach, footprint, pad, typical_variance
from henderson.runtime import collector
from henderson.runtime.compiled import own_settings, program
from henderson.runtime.packed import Packed
from henderson.runtime.progress import SECONDS_BEFORE_A_BAR, watched

# The parameters and the starts are padded to multiples of these, so that more models are of one kind.
PARAMETERS, STARTS = 4, 64
# Up to so many numbers in all directions of θ, optimizing an evaluation saves about a millisecond or less.
TINY = 8192
# A parameter of padding is held at 0.
_HELD = Box(lower=0, upper=0, reach=np.inf, power=0, size=1)

# The hashes of the kinds and plans whose programs a second thread has compiled.
_compiled: set[int] = set()


def best_point(plan: Plan, data: Data, response: Response, search: Search) -> Point:
    """The best end of the searches from all starts."""
    return (_on_device if plan.layout.large else _from_host)(plan, data, response, search)


def _evaluate(
    plan: Plan, data: Data, response: Response, box: Packed[Box], x: Array
) -> tuple[Packed[Evaluation], Array]:
    """The evaluation at a padded x, and apart from it the solution, whose length only this model has."""
    k, more = plan.layout.count, (0, len(x) - plan.layout.count)
    variance = typical_variance(data, response)
    at, valid, pole = newton.evaluate(plan, attach(data, response), box.open(), variance, x[:k])
    matrices = jnp.pad(at.expected, more), jnp.pad(at.observed, more)
    padded = Expansion(at.value, jnp.pad(at.slopes, ((0, 0), more)), *matrices, jnp.zeros(0))
    return Packed.of(Evaluation(padded, valid, pole)), at.solution


_evaluate_small = program(_evaluate, on_device=True)
_evaluate_tiny = program(_evaluate, on_device=True, hasty=True)


@partial(program, on_device=True, hasty=True)
def _decide(
    kind: Kind, given: Packed[tuple[Search, Array]], state: Packed[State], evaluation: Packed[Evaluation]
) -> tuple[Packed[State], Array, Array]:
    """The next state, and from it the trial and whether the search is done."""
    after = newton.decide(kind, *given.open(), state.open(), evaluation.open())
    return Packed.of(after), after.trial, after.done


def _padded(search: Search, count: int) -> Search:
    tries, k = search.starts.shape
    box = Box(*(np.append(own, [held] * (count - k)) for own, held in zip(search.box, _HELD, strict=True)))
    return search._replace(box=box, starts=pad(pad(search.starts, count), tries + -tries % STARTS, axis=0))


def _unpadded(point: Point, k: int, solution: Array) -> Point:
    at = point.expansion
    at = Expansion(at.value, at.slopes[:, :k], at.expected[:k, :k], at.observed[:k, :k], np.asarray(solution))
    return point._replace(x=point.x[:k], expansion=at, margin=point.margin[:k])


@contextlib.contextmanager
def _compiling(run: Callable[..., object], static: Hashable, *arguments: object) -> Iterator[None]:
    """Within it, a second thread compiles a program that is new, by a call whose result is not wanted."""
    if hash(static) in _compiled:
        yield
        return
    _compiled.add(hash(static))
    device = jax.default_device.value

    def call() -> None:
        with jax.default_device(device):
            run(static, *arguments)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(call)
        yield


@own_settings()
def _from_host(plan: Plan, data: Data, response: Response, search: Search) -> Point:
    k, tiny = plan.layout.count, footprint(data) * plan.layout.count <= TINY
    kind = replace(plan.kind, count=k + -k % PARAMETERS)
    evaluate = partial(
        _evaluate_tiny if tiny else _evaluate_small, plan, data, response, Packed.of(search.box)
    )
    search = _padded(search, kind.count)
    first = newton.first_state(search.starts[0], 0)
    given, state, x = Packed.of((search, typical_variance(data, response))), Packed.of(first), first.trial
    nothing = Packed.of(Evaluation(first.best.expansion, False, False))
    with collector.resting(), _compiling(_decide, kind, given, state, nothing):
        evaluation, solution = evaluate(x)
    while True:
        state, trial, done = _decide(kind, given, state, evaluation)
        if done:
            break
        x = trial
        evaluation, solution = evaluate(x)
    best = state.open().best
    return _unpadded(best, k, solution if np.array_equal(x, best.x) else evaluate(best.x)[1])


@partial(program, hot=True)
def _go_on(plan: Plan, data: Data, response: Response, search: Search, state: State, to_end: Array) -> State:
    variance = typical_variance(data, response)
    return newton.go_on(plan, attach(data, response), search, variance, state, to_end)


def compiling(
    plan: Plan, data: Data, response: Response, search: Search
) -> contextlib.AbstractContextManager[None]:
    """Within it, a second thread compiles the search of a large model, whatever its starts."""
    ended = newton.begin(plan, data, search)._replace(done=np.array(True))
    return _compiling(_go_on, plan, data, response, search, ended, np.True_)


def _on_device(plan: Plan, data: Data, response: Response, search: Search) -> Point:
    """If somebody is watching, the loop stops to report after each evaluation."""
    state, go_on = newton.begin(plan, data, search), partial(_go_on, plan, data, response, search)
    if not watched() or threading.current_thread() is not threading.main_thread():
        return go_on(state, np.True_).best
    from tqdm.auto import tqdm

    shape = "fitting: step {n} [{elapsed}]{postfix}"
    with tqdm(bar_format=shape, delay=SECONDS_BEFORE_A_BAR, leave=False) as bar:
        while not (state := go_on(state, np.False_)).done:
            point = state.current
            gain = f"log-likelihood {-point.expansion.value:.3f}, about {point.decrement / 2:.1g} to gain"
            bar.set_postfix_str(gain, refresh=False)
            bar.update()
    return state.best
