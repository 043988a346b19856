"""How the engine's functions are called from the host, whatever JAX has been told or is tracing around us."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from henderson.runtime import collector, mappings
from henderson.runtime.interpreter import Interpreted
from henderson.runtime.numpy_rules import NoRule
from henderson.runtime.store import Store

# Set by `enable_cache`.
store: Store | None = None

# YNNPACK is many times slower than XLA's own loops at sums over short axes, and the older emitters compile
# in half the time. An option that the installed XLA does not know is dropped.
_options: dict[str, str | bool] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
}
_unknown: set[str] = set()

# For programs that are given a matrix with at least so many rows and columns. YNNPACK multiplies such
# matrices twice as fast as XLA does, but is the slower on long and thin ones.
MATRIX_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
}
LARGE_MATRIX = 128

# For programs on many responses. Threads already share the chunks, so XLA must not split each small loop
# among them too. And `vectorize` needs its barriers to outlast the fusion of loops.
BATCH_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander"}

# For programs whose arrays are tiny. They compile in a third of the time, and their loops take a few times
# as long. To share so little work among threads costs more than it saves. Their barriers are kept too.
HASTY_OPTIONS: dict[str, Any] = BATCH_OPTIONS | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}

# A function is run in NumPy if its operations take no more than this work each, on average, and so about a
# thirtieth of the time that compiling them would. With more numbers than this as input, it is not tried.
MOST_WORK, MOST_INPUT = 30_000, 1_000_000
# So many of those are kept for each function.
MOST_INTERPRETED = 256

# JAX's defaults, but for float64. The engine marks a point outside the parameter space by NaN or infinity.
_SETTINGS: tuple[tuple[Any, object], ...] = (
    (jax.enable_x64, True),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.numpy_rank_promotion, "allow"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    (jax.check_tracer_leaks, False),
)
# These are overridden only if the user has set them. A product of no stated precision would take the user's
# when JAX differentiates it, after our call has returned.
_OVERRIDES: tuple[tuple[Any, str], ...] = (
    (jax.default_matmul_precision, "highest"),
    (jax.transfer_guard_host_to_device, "allow"),
    (jax.transfer_guard_device_to_device, "allow"),
    (jax.transfer_guard_device_to_host, "allow"),
)
# Its attributes are made at run time.
_config: Any = jax.config


@contextlib.contextmanager
def own_settings(*, traced: bool = False) -> Iterator[None]:
    """The settings of JAX that this package is written for, in this thread. It also serves as a decorator.

    Within it JAX computes at once, even under the caller's jit, grad or vmap, unless the code is to be
    `traced` by them. That is for the pure functions, and for our rules of differentiation, batching and
    lowering, which JAX runs after a pure function has returned.
    """
    with contextlib.ExitStack() as stack:
        # Reading a setting is much cheaper than making it.
        for setting, value in _SETTINGS:
            if setting.value != value:
                stack.enter_context(setting(value))
        for setting, value in _OVERRIDES:
            if setting.value is not None:
                stack.enter_context(setting(value))
        if _config.jax_disable_jit:
            stack.enter_context(jax.disable_jit(False))
        if not traced:
            stack.enter_context(jax.core.eval_context())
        yield


def droppable_jit(fn: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit`, for a function that lasts: its programs are dropped when ours crowd the process."""
    jitted: Any = jax.jit(fn, **options)
    mappings.holders.append(jitted.clear_cache)
    return jitted


@collector.resting()
def _in_numpy(jitted: Any, *arguments: Any) -> tuple[Interpreted, Any] | None:
    """The function and the tree of its results, unless it is to be compiled."""
    traced = jitted.trace(*arguments)
    try:
        interpreted = Interpreted(traced.jaxpr)
    except (NoRule, KeyError):
        # The second is a parameter of a loop or a call that a later JAX has renamed.
        return None
    cheap = interpreted.work <= MOST_WORK * interpreted.length
    return (interpreted, jax.tree.structure(traced.out_info)) if cheap else None


def _has_large_matrix(arguments: object) -> bool:
    shapes = map(np.shape, jax.tree.leaves(arguments))
    return any(len(shape) == 2 and min(shape) >= LARGE_MATRIX for shape in shapes)


def program(
    fn: Callable[..., Any],
    *,
    on_device: bool = False,
    batch: bool = False,
    hot: bool = False,
    hasty: bool = False,
) -> Callable[..., Any]:
    """`fn`, with its first argument static, run at once under `own_settings`.

    It is compiled, unless its arrays are so small that NumPy runs it in a fraction of that time. That depends
    on its shapes alone, and so the result never depends on what was run before.

    It returns NumPy arrays, unless they are to stay `on_device`. Such a program is always compiled. So is a
    `batch`, which gets the `BATCH_OPTIONS`, and a `hot` one, which has a loop or is called in one.
    A `hasty` one gets the `HASTY_OPTIONS`, and any other the `MATRIX_OPTIONS` if its arguments call for them.
    """
    interpreted: dict[Hashable, tuple[Interpreted, Any] | None] = {}

    @functools.cache
    def compiled(options: tuple[tuple[str, str | bool], ...]) -> Any:
        return droppable_jit(fn, static_argnums=0, compiler_options=dict(options))

    def own_options(arguments: tuple[Any, ...]) -> dict[str, Any]:
        if hasty or batch:
            return HASTY_OPTIONS if hasty else BATCH_OPTIONS
        return MATRIX_OPTIONS if _has_large_matrix(arguments) else {}

    def result_of(jitted: Any, static: Hashable, *arguments: Any) -> Any:
        leaves, tree = ([], None) if on_device or batch or hot else jax.tree.flatten(arguments)
        if tree is not None and sum(map(np.size, leaves)) <= MOST_INPUT:
            arrays = list(map(np.asarray, leaves))
            key = static, tree, *((array.shape, array.dtype) for array in arrays)
            try:
                known = interpreted[key]
            except KeyError:
                if len(interpreted) >= MOST_INTERPRETED:
                    interpreted.clear()
                known = interpreted[key] = _in_numpy(jitted, static, *arguments)
            if known is not None:
                with np.errstate(all="ignore"):
                    return known[1].unflatten(map(np.array, known[0](*arrays)))
        result = jitted(static, *arguments) if store is None else store.call(fn, jitted, static, *arguments)
        return result if on_device else jax.tree.map(np.asarray, result)

    @functools.wraps(fn)
    def run(*arguments: Any) -> Any:
        wanted = _options | own_options(arguments[1:])
        options = tuple(item for item in wanted.items() if item[0] not in _unknown)
        jitted = compiled(options)
        try:
            with own_settings():
                return result_of(jitted, *arguments)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name, _ in options if name in str(error)]
            if not unknown:
                raise
            _unknown.update(unknown)
        return run(*arguments)

    return run
