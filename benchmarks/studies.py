"""Repeated fits of any structure and any data, simulated, each beside the fastest tool for that job.

    python benchmarks/studies.py [JOB ...]

Times are the best of three warm runs. It exits with 1 if a target is missed, or if a peer reaches a higher
likelihood. The peers are lme-python and flash-mm from PyPI, and a page of Fisher scoring.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from fields import timed
from scipy.spatial.distance import cdist
from study_data import cells, exponential_kernel, places, trials

import henderson as hd

SAME_LIKELIHOOD, SCORING_STEPS = 1e-5, 30


def scoring(data, Y):
    """REML by Fisher scoring in the logarithms of θ, from one start: the log-likelihoods."""
    D, X = cdist(*[data[["a", "b"]]] * 2), np.c_[np.ones(len(data)), data.x]
    n, p = X.shape

    def covariance(x):
        return jnp.exp(x[0] - D / jnp.exp(x[1])) + jnp.exp(x[2]) * jnp.eye(n)

    def step(y, x):
        factor = jax.scipy.linalg.cho_factor(covariance(x))
        W = jax.scipy.linalg.cho_solve(factor, jnp.eye(n))
        XWX = X.T @ W @ X
        P = W - W @ X @ jnp.linalg.solve(XWX, X.T @ W)
        PV, r = P @ jnp.moveaxis(jax.jacfwd(covariance)(x), 2, 0), P @ y
        score = (jnp.einsum("i,kij,j->k", y, PV, r) - jnp.einsum("kii->k", PV)) / 2
        move = jnp.linalg.solve(jnp.einsum("kij,lji->kl", PV, PV) / 2 + 1e-8 * jnp.eye(3), score)
        logdets = 2 * jnp.log(jnp.diag(factor[0])).sum() + jnp.linalg.slogdet(XWX)[1]
        return x + jnp.clip(move, -1, 1), -(logdets + y @ r + (n - p) * jnp.log(2 * jnp.pi)) / 2

    @jax.jit
    @jax.vmap
    def fit(y):
        start = jnp.log(jnp.array([y.var() / 2, 0.2, y.var() / 2]))
        return jax.lax.scan(lambda x, _: step(y, x), start, length=SCORING_STEPS)[1][-1]

    return timed(lambda: np.asarray(fit(Y.T)))


def _fields(formula, **options):
    data, Y = places(100)
    model = hd.Model.from_formula(formula, data, **options)
    peer, once = scoring(data, Y), timed(lambda: model.fit_many(Y, starts=1).loglik)
    below = np.sum(peer[0] - once[0] > SAME_LIKELIHOOD)
    print(f"with starts=1: {once[1]:.2f} s, {peer[1] / once[1]:.2f} times as fast, {below} below the peer")
    return timed(lambda: model.fit_many(Y).loglik, 1), peer, 2


def kernel():
    return _fields("y ~ x + own(a + b)", covariances={"own": exponential_kernel()})


def spatial():
    return _fields("y ~ x + sp_exp(a + b)")


def data_sets():
    import lme_python
    import polars

    data, formula = trials(2000), "y ~ t + (t | subject)"
    frame = polars.DataFrame(data.to_dict("list"))

    def by_peer():
        return np.array([lme_python.lmer(formula, own).log_likelihood for own in frame.partition_by("trial")])

    return timed(lambda: hd.fit_by(formula, data, "trial").loglik), timed(by_peer), 8


def own_vmap():
    model = hd.Model.from_formula("y ~ t + (t | subject)", trials(1))
    Y = model.simulate([4, 0.1, 0.25, 1], [0, 0.1], 2000, seed=1).to_numpy()
    fit = jax.jit(jax.vmap(model.fit_theta))
    theta, seconds = timed(lambda: np.asarray(fit(Y.T)))
    logliks = jax.jit(jax.vmap(lambda y, theta: model.replace(y=y).loglik(theta)))(Y.T, theta)
    return (np.asarray(logliks), seconds), timed(lambda: model.fit_many(Y).loglik), 0.5


def genes():
    import flash_mm

    data, Y = cells(2000)
    model = hd.Model.from_formula("y ~ kind * treated + depth + (1 | donor)", data)
    X, Z = model.X, model.Z.toarray()

    def ours():
        many = hd.Model.from_formula("y ~ kind * treated + depth + (1 | donor)", data).fit_many(Y.T)
        many.coefficients("satterthwaite", arrays=True)
        return many.loglik

    def by_peer():
        return np.asarray(flash_mm.lmmfit(Y, X, Z, d=Z.shape[1])["theta"]).T

    theta, seconds = timed(by_peer)
    # Its variances may be negative, which is outside the model.
    at = jax.jit(jax.vmap(lambda y, theta: model.replace(y=y).loglik(theta)))(Y[:200], theta[:200].clip(0))
    return timed(ours), (np.asarray(at), seconds), 5


JOBS = {job.__name__: job for job in (kernel, spatial, data_sets, own_vmap, genes)}


def main():
    missed = []
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or JOBS:
        with jax.enable_x64(True):
            (ours, seconds), (theirs, peer), target = JOBS[name]()
        shortfall = np.max(np.where(np.isnan(theirs), -np.inf, theirs - ours[: len(theirs)]))
        print(
            f"{name}: {seconds:.2f} s against {peer:.2f} s, {peer / seconds:.2f} times as fast "
            f"(target {target}); at most {shortfall:.0e} below the peer",
            flush=True,
        )
        if peer / seconds < target or not shortfall <= SAME_LIKELIHOOD:
            missed.append(name)
    return f"MISSED: {', '.join(missed)}" if missed else 0


if __name__ == "__main__":
    sys.exit(main())
