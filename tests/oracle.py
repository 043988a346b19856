"""The n × n definitions of everything a mixed model yields, in plain NumPy, for tests to compare with.

Nothing here comes from henderson, and nothing inverts G, so all of it holds at a zero variance.
`functions` has one linear function a row, with p columns or p + r. `Sigma` is the covariance of the
estimate of θ, by default the inverse of the expected REML information. Derivatives in θ lead: (k, ...).
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats


class Test(NamedTuple):
    """A Wald test; `F` is already multiplied by `scale`."""

    __test__ = False

    F: float
    scale: float
    num_df: int
    den_df: float
    p: float


def differences(fn, theta):
    """Central differences of eighth order, (k, ...); exactly 0 for a constant."""
    weights = {1: 4 / 5, 2: -1 / 5, 3: 4 / 105, 4: -1 / 280}
    steps = np.diag(2e-3 * np.where(theta == 0, 1.0, np.abs(theta)))
    return np.array(
        [
            sum(w * (fn(theta + m * h) - fn(theta - m * h)) for m, w in weights.items()) / h.sum()
            for h in steps
        ]
    )


def derivative(fn, theta):
    """(k, ...): by a complex step, which is exact, or by differences if `fn` is not analytic code."""
    rough, h = differences(fn, theta), 2.0**-100
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        try:
            exact = np.array([np.imag(fn(theta + 1j * h * e)) / h for e in np.eye(len(theta))])
        except TypeError:
            return rough
    agree = all(np.linalg.norm(a - b) <= 1e-3 * np.linalg.norm(b) for a, b in zip(exact, rough, strict=True))
    return exact if agree else rough


def traces(A, B):
    """tr(A_i B_j) for two stacks of matrices."""
    return np.einsum("iab,jba->ij", A, B)


class Dense:
    """y = Xb + Zu + e with Var(u) = G(θ) and Var(e) = R(θ).

    `dG` and `dR` map θ to (k, ·, ·), `d2G` and `d2R` to (k, k, ·, ·); they are numerical unless given.
    """

    def __init__(self, y, X, Z, G, R, *, dG=None, dR=None, d2G=None, d2R=None):
        self.y, self.X = np.asarray(y, float), np.asarray(X, float)
        self.Z = np.asarray(Z.toarray() if hasattr(Z, "toarray") else Z, float)
        (self.n, self.p), self.r = self.X.shape, self.Z.shape[1]
        self.rank = np.linalg.matrix_rank(self.X) if self.p else 0

        def on_arrays(fn):
            return lambda theta: np.asarray(fn(np.asarray(theta) * 1.0))

        self.G, self.R = on_arrays(G), on_arrays(R)
        self.dG = on_arrays(dG or (lambda theta: derivative(self.G, theta)))
        self.dR = on_arrays(dR or (lambda theta: derivative(self.R, theta)))
        self.d2G = on_arrays(d2G or (lambda theta: differences(self.dG, theta)))
        self.d2R = on_arrays(d2R or (lambda theta: differences(self.dR, theta)))

    @classmethod
    def simple(cls, y, X, Zs):
        """G = diag(θ_i I) and R = θ_last I."""
        Zs = [np.asarray(Z.toarray() if hasattr(Z, "toarray") else Z, float) for Z in Zs]
        sizes, n, k = [Z.shape[1] for Z in Zs], len(y), len(Zs) + 1

        def G(theta):
            return np.diag(np.repeat(theta[:-1], sizes))

        def R(theta):
            return theta[-1] * np.eye(n)

        return cls(
            y,
            X,
            np.hstack(Zs),
            G,
            R,
            dG=lambda _: [G(e) for e in np.eye(k)],
            dR=lambda _: [R(e) for e in np.eye(k)],
            d2G=lambda _: np.zeros((k, k, sum(sizes), sum(sizes))),
            d2R=lambda _: np.zeros((k, k, n, n)),
        )

    def V(self, theta):
        return self.Z @ self.G(theta) @ self.Z.T + self.R(theta)

    def dV(self, theta):
        return self.Z @ self.dG(theta) @ self.Z.T + self.dR(theta)

    def d2V(self, theta):
        return self.Z @ self.d2G(theta) @ self.Z.T + self.d2R(theta)

    def gls(self, theta):
        """(X'V⁻¹X)⁻X'V⁻¹, (p, n), with the Moore–Penrose inverse if X lacks rank."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.V(theta)))
        U, s, Vt = np.linalg.svd(whiten @ self.X, full_matrices=False)
        return (Vt[: self.rank].T / s[: self.rank]) @ U[:, : self.rank].T @ whiten

    def P(self, theta):
        return np.linalg.solve(self.V(theta), np.eye(self.n) - self.X @ self.gls(theta))

    def solve(self, theta):
        """(b, u)."""
        return self.gls(theta) @ self.y, self.G(theta) @ self.Z.T @ self.P(theta) @ self.y

    def loglik(self, theta, method="reml"):
        """As lme4 and SAS report it; REML needs X of full rank."""
        V = self.V(theta)
        deviance = self.n * np.log(2 * np.pi) + np.linalg.slogdet(V)[1] + self.y @ self.P(theta) @ self.y
        if {"reml": True, "ml": False}[method]:
            assert self.rank == self.p, "drop the aliased columns of X"
            deviance += np.linalg.slogdet(self.X.T @ np.linalg.solve(V, self.X))[1] - self.p * np.log(
                2 * np.pi
            )
        return -deviance / 2

    def _precision(self, theta, method):
        return {"reml": self.P(theta), "ml": np.linalg.inv(self.V(theta))}[method]

    def score(self, theta, method="reml"):
        dV, Py = self.dV(theta), self.P(theta) @ self.y
        return (dV @ Py @ Py - np.einsum("ab,iba->i", self._precision(theta, method), dV)) / 2

    def information(self, theta, method="reml", kind="expected"):
        """`expected`, `average`, or `observed`: minus the Hessian of `loglik`, b being profiled out."""
        Q, P, dV = self._precision(theta, method), self.P(theta), self.dV(theta)
        Py = P @ self.y
        expected, average = traces(Q @ dV, Q @ dV) / 2, (dV @ Py) @ P @ (dV @ Py).T / 2
        if kind != "observed":
            return {"expected": expected, "average": average}[kind]
        return 2 * average - expected + np.einsum("ijab,ab->ij", self.d2V(theta), Q - np.outer(Py, Py)) / 2

    def _sigma(self, theta, Sigma):
        return np.linalg.inv(self.information(theta)) if Sigma is None else np.asarray(Sigma)

    def _error(self, theta, functions):
        """(B, E) such that the BLUP is By and its error is Eu + Be."""
        K, L = np.split(np.atleast_2d(np.asarray(functions, float)), [self.p], axis=1)
        L = L if L.size else np.zeros((len(K), self.r))
        B = K @ self.gls(theta) + L @ self.G(theta) @ self.Z.T @ self.P(theta)
        return B, B @ self.Z - L

    def _error_variance(self, theta, functions, G, R):
        B, E = self._error(theta, functions)
        return E @ G @ E.T + B @ R @ B.T

    def estimate(self, theta, functions):
        """The BLUP, (q,)."""
        return self._error(theta, functions)[0] @ self.y

    def mse(self, theta, functions):
        """M, (q, q)."""
        return self._error_variance(theta, functions, self.G(theta), self.R(theta))

    def C(self, theta):
        return self.mse(theta, np.eye(self.p + self.r))

    def mse_gradient(self, theta, functions):
        """(k, q, q). B minimizes M, so its own derivative drops out."""
        return self._error_variance(theta, functions, self.dG(theta), self.dR(theta))

    def sensitivity(self, theta, functions):
        """ℂ_ij = Cov(∂w̃/∂θ_i, ∂w̃/∂θ_j), (k, k, q, q), from ∂B/∂θ_i = −(E G_i Z' + B R_i) P."""
        B, E = self._error(theta, functions)
        F = E @ self.dG(theta) @ self.Z.T + B @ self.dR(theta)
        return np.einsum("ian,jbn->ijab", F @ self.P(theta), F)

    def mse_hessian(self, theta, functions):
        """(k, k, q, q)."""
        CC = self.sensitivity(theta, functions)
        return (
            self._error_variance(theta, functions, self.d2G(theta), self.d2R(theta)) - CC - CC.swapaxes(0, 1)
        )

    def kackar_harville(self, theta, functions, Sigma=None):
        """The term Ṁ_δ = Σ_ij Σ_ij ℂ_ij alone, (q, q)."""
        return np.tensordot(self._sigma(theta, Sigma), self.sensitivity(theta, functions))

    def adjusted_mse(self, theta, functions, Sigma=None, form="linear"):
        """M + 2Ṁ_δ (`linear`), with the curvature of V (`1997`), and with the bias of θ̂ too (`2009`)."""
        order = ["linear", "1997", "2009"].index(str(form))
        Sigma = self._sigma(theta, Sigma)
        M = self.mse(theta, functions) + 2 * self.kackar_harville(theta, functions, Sigma)
        if order >= 1:
            S_G, S_R = np.tensordot(Sigma, self.d2G(theta)), np.tensordot(Sigma, self.d2R(theta))
            M = M - self._error_variance(theta, functions, S_G, S_R) / 2
        if order == 2:
            P = self.P(theta)
            v = np.einsum("ab,tba->t", P @ (self.Z @ S_G @ self.Z.T + S_R) @ P, self.dV(theta))
            M = M + np.tensordot(Sigma @ v, self.mse_gradient(theta, functions), 1) / 4
        return M

    def satterthwaite(self, theta, functions, Sigma=None):
        """The df of each function, (q,)."""
        g = np.einsum("iaa->ai", self.mse_gradient(theta, functions))
        variance = np.einsum("ai,ij,aj->a", g, self._sigma(theta, Sigma), g)
        return 2 * np.diag(self.mse(theta, functions)) ** 2 / variance

    def fai_cornelius(self, theta, functions, Sigma=None):
        """The denominator df of the joint test; NaN where the formula gives no positive number."""
        functions = np.atleast_2d(functions)
        nu = self.satterthwaite(theta, np.linalg.eigh(self.mse(theta, functions))[1].T @ functions, Sigma)
        q, E = len(nu), np.sum(nu[nu > 2] / (nu[nu > 2] - 2))
        if q == 1:
            return nu[0]
        return 2 * E / (E - q) if q < E else np.nan

    def A1_A2(self, theta, functions, Sigma=None):
        Sigma = self._sigma(theta, Sigma)
        N = np.linalg.solve(self.mse(theta, functions), self.mse_gradient(theta, functions))
        t = np.einsum("iaa->i", N)
        return t @ Sigma @ t, np.sum(Sigma * traces(N, N))

    def kenward_roger(self, theta, functions, Sigma=None, moments=False):
        """(scale, df): κ* and ν*, or with `moments` the unmodified κ and ν."""
        q = len(np.atleast_2d(functions))
        A1, A2 = self.A1_A2(theta, functions, Sigma)
        B = (A1 + 6 * A2) / (2 * q)
        if moments:
            E, V = 1 + A2 / q, 2 / q * (1 + B)
        elif q == 1:
            return 1.0, 2 / A2
        else:
            g = ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
            c1, c2, c3 = np.array([g, q - g, q - g + 2]) / (3 * q + 2 * (1 - g))
            E, V = 1 / (1 - A2 / q), 2 / q * (1 + c1 * B) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
        df = 4 + (q + 2) / (q * V / (2 * E**2) - 1)
        return df / (E * (df - 2)), df

    def test(self, theta, functions, Sigma=None, ddf="kenward-roger", value=0.0):
        """The Wald test that the functions, of full row rank, equal `value`. No df is floored."""
        forms = {
            "asymptotic": None,
            "satterthwaite": None,
            "prasad-rao": "linear",
            "kenward-roger": "linear",
            "kenward-roger-moments": "linear",
            "kenward-roger-1997": "1997",
            "kenward-roger-2009": "2009",
        }
        form, scale, df = forms[ddf], 1.0, np.inf
        M = self.adjusted_mse(theta, functions, Sigma, form) if form else self.mse(theta, functions)
        if ddf == "satterthwaite":
            df = self.fai_cornelius(theta, functions, Sigma)
        if ddf.startswith("kenward-roger"):
            scale, df = self.kenward_roger(theta, functions, Sigma, moments=ddf.endswith("moments"))
        w = self.estimate(theta, functions) - value
        q = len(w)
        F = scale * w @ np.linalg.solve(M, w) / q
        return Test(F, scale, q, df, stats.chi2.sf(q * F, q) if np.isinf(df) else stats.f.sf(F, q, df))
