"""How the engine's functions are called from the host, whatever JAX has been told or is tracing around us."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

import jax
import numpy as np

from henderson.runtime import mappings, placement
from henderson.runtime.forks import check_process
from henderson.runtime.placement import Device
from henderson.runtime.store import Store

Options: TypeAlias = dict[str, str | int | bool]

# Set by `enable_cache`.
store: Store | None = None

# XLA's options for every program on a CPU. YNNPACK is many times slower than XLA's own loops at sums over
# short axes, and the older emitters compile in half the time.
CPU_OPTIONS: Options = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_use_fusion_emitters": False}
# For a program that is given a matrix with at least so many rows and columns. YNNPACK multiplies such
# matrices twice as fast as XLA does, but is the slower on long and thin ones.
MATRIX_OPTIONS: Options = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
LARGE_MATRIX = 128
# For a program on many responses. Threads already share the chunks, so XLA must not split each loop too.
BATCH_OPTIONS: Options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# For a program that is given no more than so many numbers. Without LLVM's optimizer it compiles in a third
# of the time, and its loops take a few times as long.
UNOPTIMIZED_OPTIONS: Options = BATCH_OPTIONS | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
    "xla_cpu_parallel_codegen_split_count": 1,
}
FEW_NUMBERS = 20_000
# The options that the installed XLA has turned out not to know.
_unknown: set[str] = set()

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
            if not jax.sharding.get_abstract_mesh().empty:
                stack.enter_context(jax.set_mesh(None))
        yield


def droppable_jit(fn: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit`, for a function that lasts: its programs are dropped when they crowd the process."""

    @functools.wraps(fn)
    def traced(*positional: Any, **named: Any) -> Any:
        mappings.make_room()
        return fn(*positional, **named)

    jitted: Any = jax.jit(traced, **options)
    mappings.holders.append(jitted.clear_cache)
    return jitted


@dataclass(eq=False)
class Program:
    """`jax.jit` of `fn`, with its first argument static, run at once under `own_settings`.

    It runs on its `device`, or else where its arguments are, and returns NumPy arrays. On a CPU it is
    `optimized` by LLVM; by default only if its arguments are large. A `batch` works on many responses.
    """

    fn: Callable[..., Any]
    _: KW_ONLY
    device: Device | None = None
    optimized: bool | None = None
    batch: bool = False
    _jitted: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def __call__(self, static: Hashable, *arguments: Any) -> Any:
        check_process()
        leaves = jax.tree.leaves(arguments)
        resident = (device for leaf in leaves if isinstance(leaf, jax.Array) for device in leaf.devices())
        device = self.device or next(resident, None) or placement.for_small_work()
        options = self.options(device.platform, leaves)
        try:
            with own_settings(), placement.placed(device):
                jitted = self._jit(options)
                if store is not None and device == placement.host():
                    result = store.call(self.fn, options, jitted, static, *arguments)
                else:
                    result = jitted(static, *arguments)
                return jax.tree.map(np.asarray, result)
        except jax.errors.JaxRuntimeError as error:
            if not (unknown := [name for name in options if name in str(error)]):
                raise
            _unknown.update(unknown)
        return self(static, *arguments)

    def options(self, platform: str, leaves: list[Any]) -> Options:
        """XLA's options for arguments with these leaves. They depend on the shapes alone."""
        if platform != "cpu":
            return {}
        shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
        if self.batch:
            own = BATCH_OPTIONS
        elif not (sum(map(math.prod, shapes)) > FEW_NUMBERS if self.optimized is None else self.optimized):
            own = UNOPTIMIZED_OPTIONS
        else:
            own = MATRIX_OPTIONS if any(len(s) == 2 and min(s) >= LARGE_MATRIX for s in shapes) else {}
        return {name: value for name, value in (CPU_OPTIONS | own).items() if name not in _unknown}

    def _jit(self, options: Options) -> Any:
        key = tuple(options.items())
        if key not in self._jitted:
            self._jitted[key] = droppable_jit(self.fn, static_argnums=0, compiler_options=options)
        return self._jitted[key]
