"""Newton's method on a queue of responses, wholly on the device.

A fixed number of lanes take one step together. A lane whose search has ended hands in its outcome and takes
the next response of the queue, so a slow response holds up no other.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from henderson.mme import Data, Response, attach, footprint, typical_variance, with_moments
from henderson.runtime.devices import lanes_for, take
from henderson.search import newton
from henderson.search.newton import Plan, Search, State
from henderson.search.outcome import Outcome, conclude


class Lanes(NamedTuple):
    """The `state` of each lane and its `place` in the queue; how many responses were `taken` so far."""

    state: State
    place: Array
    taken: Array
    outcomes: Outcome


def drain(
    static: tuple[Plan, int], shared: tuple[Data, Search], queue: tuple[Response, Array], real: Array
) -> Outcome:
    """The outcomes of the `real` responses, which head the queue. Each comes with its starts.

    `static` has the plan and the number of lanes.
    """
    (plan, width), (data, search), count = static, shared, jnp.sum(real)
    queue = lax.map(partial(with_moments, data), queue[0], batch_size=width), queue[1]

    def begin(response: Response, starts: Array) -> State:
        return newton.begin(plan, attach(data, response), search._replace(starts=starts))

    def step(state: State, response: Response, starts: Array) -> tuple[State, Outcome]:
        variance = typical_variance(data, response)
        state = jax.tree.map(partial(jnp.where, state.done), begin(response, starts), state)
        state = newton.iterate(plan, attach(data, response), search._replace(starts=starts), variance, state)
        return state, conclude(plan, search.box, variance, state)

    def advance(lanes: Lanes) -> Lanes:
        free = lanes.state.done
        place = jnp.where(free, lanes.taken + jnp.cumsum(free) - 1, lanes.place)
        state, outcome = jax.vmap(step)(lanes.state, *take(queue, jnp.minimum(place, count - 1)))
        outcomes = jax.tree.map(
            lambda every, own: every.at[place].set(own, mode="drop"), lanes.outcomes, outcome
        )
        return Lanes(state, place, lanes.taken + jnp.sum(free), outcomes)

    def busy(lanes: Lanes) -> Array:
        return (lanes.taken < count) | jnp.any(~lanes.state.done & (lanes.place < count))

    first = take(queue, 0)
    state = begin(*first)._replace(done=jnp.array(True))
    shapes = jax.eval_shape(partial(conclude, plan), search.box, first[0].variance, state)
    start = Lanes(
        jax.tree.map(lambda part: jnp.broadcast_to(part, (width, *part.shape)), state),
        jnp.zeros(width, int),
        jnp.zeros((), int),
        jax.tree.map(lambda part: jnp.zeros((len(real), *part.shape), part.dtype), shapes),
    )
    return lax.while_loop(busy, advance, start).outcomes


def search_from(plan: Plan, data: Data, response: Response, search: Search) -> Outcome:
    """Newton's method on one response."""
    variance = typical_variance(data, response)
    state = newton.minimize(plan, attach(data, response), search, variance)
    return conclude(plan, search.box, variance, state)


def mappable_search(plan: Plan) -> Callable[[Data, Response, Search], Outcome]:
    """`search_from`, with a rule for `jax.vmap`. By JAX's own, all searches would wait for the slowest."""
    one = partial(search_from, plan)
    search_each = jax.custom_batching.custom_vmap(one)

    @search_each.def_vmap
    def many(
        m: int, batched: list[Any], data: Data, response: Response, search: Search
    ) -> tuple[Outcome, Any]:
        def with_axis(has_it: bool, array: Array) -> Array:
            return array if has_it else jnp.broadcast_to(array, (m, *jnp.shape(array)))

        if any(jax.tree.leaves((batched[0], batched[2]._replace(starts=None)))):
            each = jax.tree.map(with_axis, tuple(batched), (data, response, search))
            width = lanes_for(jax.default_backend(), footprint(take(each[0], 0)))
            outcomes = lax.map(lambda own: one(*own), each, batch_size=min(width, m))
        else:
            queue = jax.tree.map(with_axis, (batched[1], batched[2].starts), (response, search.starts))
            width = min(lanes_for(jax.default_backend(), footprint(data)), m)
            outcomes = drain((plan, width), (data, search), queue, jnp.ones(m, bool))
        return outcomes, jax.tree.map(lambda _: True, outcomes)

    return search_each
