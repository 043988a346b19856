import os

from hypothesis import HealthCheck, settings

# The tests' models are small, so nearly all their time is compilation, and most of that is LLVM's optimizer.
# The workers already fill the cores, so neither XLA's compiler nor BLAS gains by splitting its work.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
