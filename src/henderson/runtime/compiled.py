"""How the engine's functions are called from the host, whatever JAX has been told or is tracing around us."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from henderson.runtime import collector, mappings
from henderson.runtime.interpreter import Interpreted
from henderson.runtime.numpy_rules import NoRule
from henderson.runtime.store import Store

Options: TypeAlias = tuple[tuple[str, str | bool], ...]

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
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
    "xla_cpu_parallel_codegen_split_count": 1,
}

# A function is run in NumPy if its operations take no more than this work each, on average, and so about a
# thirtieth of the time that compiling them would. With more numbers than this as input, it is not tried.
MOST_WORK, MOST_INPUT = 30_000, 1_000_000
# With this much, a run takes nearly as long as compiling.
MOST_WORK_ONCE = 2_000_000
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


def _has_large_matrix(arguments: object) -> bool:
    shapes = map(np.shape, jax.tree.leaves(arguments))
    return any(len(shape) == 2 and min(shape) >= LARGE_MATRIX for shape in shapes)


class _InNumpy(NamedTuple):
    """A traced function, and the `tree` of its results."""

    function: Interpreted
    tree: Any

    @np.errstate(all="ignore")
    def __call__(self, *arguments: Any) -> Any:
        results = self.function(*map(np.asarray, jax.tree.leaves(arguments)))
        return self.tree.unflatten(map(np.array, results))


@dataclass(eq=False)
class Program:
    """`fn`, with its first argument static, run at once under `own_settings`.

    It is compiled, unless its arrays are so small that NumPy runs it in a fraction of that time, or, if it is
    called only `once` in a fit, in less time. That depends on its shapes alone, and so the result never
    depends on what was run before.

    It returns NumPy arrays, unless they are to stay `on_device`. Such a program is always compiled. So is a
    `batch`, which gets the `BATCH_OPTIONS`, and a `hot` one, which has a loop or is called in one.
    A `hasty` one gets the `HASTY_OPTIONS`, and any other the `MATRIX_OPTIONS` if its arguments call for them.
    """

    fn: Callable[..., Any]
    _: KW_ONLY
    on_device: bool = False
    batch: bool = False
    hot: bool = False
    hasty: bool = False
    once: bool = False
    _jitted: dict[Options, Any] = field(default_factory=dict, init=False, repr=False)
    _interpreted: dict[Hashable, _InNumpy | None] = field(default_factory=dict, init=False, repr=False)

    def __call__(self, static: Hashable, *arguments: Any) -> Any:
        options = self._options(arguments)
        try:
            with own_settings():
                return self._run(self._jit(options), static, arguments)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name, _ in options if name in str(error)]
            if not unknown:
                raise
            _unknown.update(unknown)
        return self(static, *arguments)

    @own_settings()
    def rehearse(self, static: Hashable, *arguments: Any) -> None:
        """Trace it for arguments of these shapes, if NumPy may run it. Nothing is compiled or run."""
        self._in_numpy(self._jit(self._options(arguments)), static, arguments)

    def _options(self, arguments: tuple[Any, ...]) -> Options:
        if self.hasty or self.batch:
            own = HASTY_OPTIONS if self.hasty else BATCH_OPTIONS
        else:
            own = MATRIX_OPTIONS if _has_large_matrix(arguments) else {}
        return tuple(item for item in (_options | own).items() if item[0] not in _unknown)

    def _jit(self, options: Options) -> Any:
        if options not in self._jitted:
            self._jitted[options] = droppable_jit(self.fn, static_argnums=0, compiler_options=dict(options))
        return self._jitted[options]

    def _run(self, jitted: Any, static: Hashable, arguments: tuple[Any, ...]) -> Any:
        if (in_numpy := self._in_numpy(jitted, static, arguments)) is not None:
            return in_numpy(*arguments)
        if store is None:
            result = jitted(static, *arguments)
        else:
            result = store.call(self.fn, jitted, static, *arguments)
        return result if self.on_device else jax.tree.map(np.asarray, result)

    def _in_numpy(self, jitted: Any, static: Hashable, arguments: tuple[Any, ...]) -> _InNumpy | None:
        """It is None if the function is to be compiled."""
        if self.on_device or self.batch or self.hot:
            return None
        leaves, tree = jax.tree.flatten(arguments)
        if sum(map(np.size, leaves)) > MOST_INPUT:
            return None
        key = static, tree, *((array.shape, array.dtype) for array in map(np.asarray, leaves))
        # Another thread may empty the table between a test and a look-up.
        with contextlib.suppress(KeyError):
            return self._interpreted[key]
        if len(self._interpreted) >= MOST_INTERPRETED:
            self._interpreted.clear()
        found = self._interpreted[key] = self._interpret(jitted, static, arguments)
        return found

    @collector.resting()
    def _interpret(self, jitted: Any, static: Hashable, arguments: tuple[Any, ...]) -> _InNumpy | None:
        traced = jitted.trace(static, *arguments)
        try:
            function = Interpreted(traced.jaxpr)
        except (NoRule, KeyError):
            # The second is a parameter of a loop or a call that a later JAX has renamed.
            return None
        if function.work > (MOST_WORK_ONCE if self.once else MOST_WORK) * function.length:
            return None
        return _InNumpy(function, jax.tree.structure(traced.out_info))
