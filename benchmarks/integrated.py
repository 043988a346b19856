"""What `ddf="integrated"` costs, once compiled: the table of all effects, beside the fit.

    python benchmarks/integrated.py

The small models are those of calibration.py, on simulated responses, and random slopes of four subjects.
"""

import time
import warnings

import numpy as np
from calibration_designs import STUDIES, random_slope
from jobs import BESAG

import henderson as hd

RATIO, RESPONSES = 0.5, 9


def seconds(formula, data, **options):
    """Those of a fit, and of its table."""
    start = time.perf_counter()
    fit = hd.fit(formula, data, **options)
    fitted = time.perf_counter()
    fit.random_effects(ddf="integrated")
    return fitted - start, time.perf_counter() - fitted


def simulated(study):
    """`seconds` for each response, in the second pass over them."""
    Y = study.model().simulate(study.theta(RATIO), {}, draws=RESPONSES, seed=0)
    frames = [study.data.assign(y=y) for y in np.asarray(Y).T]
    return [seconds(study.formula, data, **study.options or {}) for data in frames * 2][RESPONSES:]


def show(name, times):
    fit, table = np.median(times, axis=0)
    longest = np.max(times, axis=0)[1]
    print(f"{name:20}{fit:10.3f}{table:10.3f}{table / fit:10.1f}{longest:15.3f}", flush=True)


def main():
    warnings.simplefilter("ignore", hd.HendersonWarning)
    print(f"{'median seconds':20}{'fit':>10}{'table':>10}{'ratio':>10}{'longest table':>15}")
    slopes = random_slope()
    for study in [*STUDIES, slopes._replace(name="4 random slopes", data=slopes.data.query("g >= 6"))]:
        show(study.name, simulated(study))
    try:
        data = BESAG.data()
    except FileNotFoundError as error:
        print(f"besag is skipped: {error}")
    else:
        show("besag, first call", [seconds(BESAG.formula, data, residual="diag(county)")])


if __name__ == "__main__":
    main()
