"""Compare an accelerator with the CPU, on simulated data: `make gpu`.

It needs no network and no other program. Each job runs on both, the results must agree, and the fits a second
are printed for both, once compiled. It fails if there is no accelerator, or if any job fails or disagrees.
"""

import sys
import time
import traceback

import jax
import numpy as np
import pandas as pd
from study_data import exponential_kernel, places, trials

import henderson as hd

# The largest difference that passes, relative to each column's size. A large model's search stops within
# about 3e-5 standard errors of the optimum, and sums on an accelerator come in no fixed order.
TOLERANCE = 1e-4


def visits(subjects, seed=0):
    """Subjects with 3 to 8 visits at times of their own, each visit with one of 12 raters."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), rng.integers(3, 9, subjects))
    n, effects = len(subject), rng.normal(size=(2, subjects)) * [[2], [0.5]]
    t, rater = rng.uniform(0, 9, n), rng.integers(12, size=n)
    y = effects[0, subject] + effects[1, subject] * t + rng.normal(size=12)[rater] + rng.normal(size=n)
    return pd.DataFrame({"subject": subject, "rater": rater, "t": t, "y": y})


def single(solver, subjects):
    model = hd.Model.from_formula("y ~ t + (t | subject) + (1 | rater)", visits(subjects), solver=solver)

    def run(device):
        fit = model.fit(device=device)
        return np.append(fit.theta, fit.coefficients()[["estimate", "se", "df"]])[None]

    return run


def many(responses):
    model = hd.Model.from_formula("y ~ t + (t | subject)", visits(24))
    Y = model.simulate([4, 0.1, 0.25, 1], [0, 0.1], responses, seed=1).to_numpy()

    def run(device):
        fits = model.fit_many(Y, device=device, progress=False)
        return np.column_stack([fits.theta, fits.test("t").p])

    return run


def scan(markers, individuals=500):
    rng = np.random.default_rng(2)
    S = rng.binomial(2, rng.uniform(0.1, 0.5, markers), (individuals, markers)).astype(np.int8)
    scores = (S - S.mean(axis=0)) / S.std(axis=0) / np.sqrt(markers)
    data = {
        "id": np.arange(individuals),
        "y": scores @ rng.normal(size=markers) + rng.normal(size=individuals),
    }
    model = hd.Model.from_formula("y ~ (1 | id)", data, kernels={"id": pd.DataFrame(scores @ scores.T)})

    def run(device):
        fits = model.scan(S, device=device, progress=False)
        return np.column_stack([fits.theta, fits.test("scan").p])

    return run


def own_vmap(replicates):
    """A simulation study, with new doses and weights in each replicate."""
    rng, data = np.random.default_rng(3), visits(24)
    model = hd.Model.from_formula("y ~ t + (1 | subject)", data)
    weights, doses = rng.uniform(0.5, 2, (2, replicates, len(data)))
    Xs = np.stack([np.ones_like(doses), doses], axis=2)
    ys = rng.normal(size=(replicates, 24))[:, data.subject] + rng.normal(size=weights.shape) / np.sqrt(
        weights
    )

    @jax.jit
    @jax.vmap
    def p_value(y, X, weights):
        one = model.replace(y=y, X=X, weights=weights)
        return one.test(one.fit_theta(), "t").p

    return lambda device: np.asarray(p_value(*jax.device_put((ys, Xs, weights), device)))[:, None]


def fields(own_kernel, responses):
    data, Y = places(responses)
    formula = "y ~ x + own(a + b)" if own_kernel else "y ~ x + sp_exp(a + b)"
    model = hd.Model.from_formula(formula, data, covariances={"own": exponential_kernel()})
    return lambda device: model.fit_many(Y, device=device, progress=False).loglik[:, None]


def data_sets(count):
    data = trials(count)

    def run(device):
        fits = hd.fit_by("y ~ t + (t | subject)", data, "trial", device=device, progress=False)
        return np.column_stack([fits.theta, fits.test("t").p])

    return run


JOBS = {
    'solver="reference", 60 subjects': (single, "reference", 60),
    'solver="nested", 20,000 subjects': (single, "nested", 20_000),
    'solver="sparse", 5,000 subjects': (single, "sparse", 5_000),
    "fit_many, 50,000 responses": (many, 50_000),
    "a user's kernel, 100 responses": (fields, True, 100),
    "sp_exp, 100 responses": (fields, False, 100),
    "fit_by, 2,000 data sets": (data_sets, 2_000),
    "scan, 5,000 markers": (scan, 5_000),
    "jit(vmap), 5,000 designs": (own_vmap, 5_000),
}


def timed(run, device):
    """The result, with a row for each fit, and the fits a second of the second call."""
    run(device)
    start = time.perf_counter()
    result = run(device)
    return result, len(result) / (time.perf_counter() - start)


def compare(accelerator, jobs):
    """Print a row for each job, and return the names of those that fail."""
    print(f"henderson {hd.__version__}, JAX {jax.__version__}, {accelerator.device_kind}. Fits a second.\n")
    print("| job | CPU | accelerator | ratio | largest difference |\n|---|---|---|---|---|")
    failed = []
    for name, (make, *sizes) in jobs.items():
        try:
            with jax.enable_x64(True):
                run = make(*sizes)
                (expected, slow), (found, fast) = timed(run, jax.devices("cpu")[0]), timed(run, accelerator)
        # One job's failure must not hide the others'.
        except Exception:
            traceback.print_exc()
            failed.append(name)
            continue
        difference = np.max(np.abs(found - expected) / np.abs(expected).max(axis=0))
        print(f"| {name} | {slow:,.1f} | {fast:,.1f} | {fast / slow:.2f} | {difference:.0e} |", flush=True)
        if not difference <= TOLERANCE:
            failed.append(name)
    return failed


def main():
    accelerator = jax.devices()[0]
    if accelerator.platform == "cpu":
        return f"There is no accelerator: JAX has only {jax.devices()}. Install its build for your card."
    return "\n".join(f"FAILED: {name}" for name in compare(accelerator, JOBS)) or 0


if __name__ == "__main__":
    sys.exit(main())
