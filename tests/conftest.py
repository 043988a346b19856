import gc
import os
from importlib.metadata import version

from hypothesis import HealthCheck, settings

# The tests' models are small, so nearly all their time is compilation, and most of that is LLVM's optimizer.
# The workers already fill the cores, so neither XLA's compiler nor BLAS gains by splitting its work.
flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
# These halve the time again, but an XLA that lacks a flag aborts.
if version("jaxlib").startswith("0.10."):
    flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_opt_preset=FAST_COMPILE"
os.environ.setdefault("XLA_FLAGS", flags)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# JAX's caches hold millions of objects, which each full collection would walk through.
gc.set_threshold(50_000, 20, 100)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
