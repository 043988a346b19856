"""Fit 200 simulated data sets of different sizes in one process: the programs compiled, and the memory.

python benchmarks/sizes.py
"""

import resource
import sys

import jax
import numpy as np
from jobs import SLOPES, slopes

import henderson as hd

compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.append(event) if event.endswith("backend_compile_duration") else None
)
for done, groups in enumerate(np.random.default_rng(0).permutation(np.arange(10, 1010, 5)), 1):
    hd.fit(SLOPES, slopes(groups)).coefficients()
    if done % 50 == 0:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            2**20 if sys.platform == "darwin" else 2**10
        )
        print(f"{done} fits: {len(compiled)} programs, {peak:.0f} MiB at the peak")
