"""Non-linear covariances on simulated data, beside GPBoost and a dense likelihood in plain JAX.

    python benchmarks/fields.py [JOB ...]

The jobs are exponential, matern and network; `sizes` gives time and memory up to 4,000 places. Times are the
best of some warm runs. It exits with 1 if a target is missed, or if a peer reaches a higher likelihood.
"""

import resource
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

import henderson as hd

LEAST_SPEEDUP = {"exponential": 1.5, "matern": 1, "network": 1}
MOST_FOR_TABLE, SAME_LIKELIHOOD = 2, 1e-5
UNITS = 3


def timed(job, runs=3):
    """The result of a first run, and the least seconds of some more."""
    result, seconds = job(), []
    for _ in range(runs):
        begun = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - begun)
    return result, min(seconds)


def field(n, smoothness=0.5, seed=1):
    """Scattered places, with a Matérn field and a nugget."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.uniform(size=(n, 3)), columns=["a", "b", "x"])
    u = np.maximum(cdist(*[data[["a", "b"]]] * 2) / 0.1, 1e-12)
    K = (
        np.exp(-u)
        if smoothness == 0.5
        else 2 ** (1 - smoothness) * u**smoothness * special.kv(smoothness, u) / special.gamma(smoothness)
    )
    return data.assign(y=1 + data.x + np.linalg.cholesky(K + 0.2 * np.eye(n)) @ random.normal(size=n))


def by_gpboost(data, covariance):
    import gpboost

    model = gpboost.GPModel(
        gp_coords=data[["a", "b"]].to_numpy(), cov_function=covariance, likelihood="gaussian"
    )
    model.fit(y=data.y.to_numpy(), X=np.c_[np.ones(len(data)), data.x])
    return -model.get_current_neg_log_likelihood()


def exponential():
    data, formula = field(1000), "y ~ x + sp_exp(a + b)"
    alone, tabled = (
        timed(lambda: hd.fit(formula, data))[1],
        timed(lambda: hd.fit(formula, data).coefficients())[1],
    )
    print(
        f"by REML: {alone:.2f} s, and {tabled:.2f} s with its table: {tabled / alone:.2f} times, at most "
        f"{MOST_FOR_TABLE}"
    )
    return timed(lambda: hd.fit(formula, data, method="ml")), timed(
        lambda: by_gpboost(data, "exponential"), 2
    )


def matern():
    data = field(500, smoothness=1.2)
    ours = timed(lambda: hd.fit("y ~ x + matern(a + b)", data, method="ml"))
    return ours, timed(lambda: by_gpboost(data, "matern_estimate_shape"), 1)


def warped(p, x):
    """A Gaussian kernel on what a network of one hidden layer makes of the inputs: 13 parameters."""
    z = jnp.tanh(x @ p["W"] + p["c"]) @ p["v"]
    return jnp.exp(p["log_var"] - (z[:, None] - z) ** 2)


def network():
    random = np.random.default_rng(2)
    points = random.uniform(-2, 2, (100, 2))
    y = np.sin(2 * np.tanh(points @ [1.5, -1])) + 0.3 * np.tanh(points[:, 1]) + 0.2 * random.normal(size=100)
    start = {
        "W": random.normal(size=(2, UNITS)) / 2,
        "c": np.zeros(UNITS),
        "v": random.normal(size=UNITS),
        "log_var": 0.0,
    }
    own = {"net": hd.cov.Custom(warped, start, coordinates=True)}
    data = {"y": y, "a": points[:, 0], "b": points[:, 1]}

    def minus_loglik(p):
        root = jnp.linalg.cholesky(warped(p, points) + jnp.exp(p["log_noise"]) * jnp.eye(len(y)))
        one, z = jax.scipy.linalg.solve_triangular(root, np.c_[np.ones(len(y)), y], lower=True).T
        squares = z @ z - (one @ z) ** 2 / (one @ one)
        return jnp.log(jnp.diag(root)).sum() + (squares + len(y) * np.log(2 * np.pi)) / 2

    @jax.jit
    def by_lbfgs(p):
        optimizer, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(minus_loglik)

        def step(carry):
            p, state = carry
            value, gradient = evaluate(p, state=state)
            update, state = optimizer.update(
                gradient, state, p, value=value, grad=gradient, value_fn=minus_loglik
            )
            return optax.apply_updates(p, update), state

        def going(carry):
            count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (count == 0) | ((count < 5000) & (optax.tree.norm(gradient) > 1e-5))

        return -minus_loglik(jax.lax.while_loop(going, step, (p, optimizer.init(p)))[0])

    with jax.enable_x64(True):
        first = jax.tree.map(jnp.float64, start | {"log_noise": np.log(y.var() / 2)})
        theirs = timed(lambda: float(by_lbfgs(first)))
    return timed(lambda: hd.fit("y ~ net(a + b)", data, covariances=own, method="ml")), theirs


def one_size(n):
    data = field(n)
    seconds = timed(lambda: hd.fit("y ~ x + sp_exp(a + b)", data).coefficients(), 1)[1]
    print(
        f"{n:,} places, with the table: {seconds:.1f} s, "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB"
    )


def main(names):
    warnings.simplefilter("ignore", hd.HendersonWarning)
    missed = False
    for name in names or LEAST_SPEEDUP:
        if name == "sizes":
            for n in (1000, 2000, 4000):
                subprocess.run([sys.executable, __file__, str(n)], check=True)
        elif name.isdigit():
            one_size(int(name))
        else:
            (fit, ours), (loglik, theirs) = globals()[name]()
            print(
                f"{name}: {ours:.2f} s against {theirs:.2f} s, {theirs / ours:.2f} times as fast for "
                f"{LEAST_SPEEDUP[name]}; log-likelihood {fit.loglik:.6f} against {loglik:.6f}; converged: "
                f"{fit.converged}"
            )
            missed |= (
                theirs / ours < LEAST_SPEEDUP[name]
                or fit.loglik < loglik - SAME_LIKELIHOOD
                or not fit.converged
            )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
