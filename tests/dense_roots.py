"""r and Skovgaard's r* from n × n matrices, in plain NumPy and SciPy. Nothing here comes from henderson.

The model is written in parameters φ whose first is the function of interest, so no constraint is needed.
"""

import numpy as np
from oracle import derivative, differences, traces
from scipy import optimize


class DenseRoots:
    """For y with the mean Xb and the covariance V(φ), from a `start` near the estimate, within `bounds`."""

    def __init__(self, y, X, V, start, bounds):
        self.y, self.X, self.V, self.bounds = np.asarray(y), X, V, bounds
        self.hat = self._maximum([], np.array(start, float))

    def _P(self, phi):
        inverse = np.linalg.inv(self.V(phi))
        weighted = inverse @ self.X
        return inverse - weighted @ np.linalg.solve(self.X.T @ weighted, weighted.T)

    def cost(self, phi):
        """Minus the restricted log-likelihood, less a constant."""
        V = self.V(phi)
        logdets = np.linalg.slogdet(V)[1] + np.linalg.slogdet(self.X.T @ np.linalg.solve(V, self.X))[1]
        return (logdets + self.y @ self._P(phi) @ self.y) / 2

    def _gradient(self, phi):
        P, dV = self._P(phi), derivative(self.V, phi)
        return (np.einsum("ab,iba->i", P, dV) - self.y @ P @ dV @ P @ self.y) / 2

    def _maximum(self, held, start):
        return np.append(
            held,
            optimize.minimize(
                lambda free: self.cost(np.append(held, free)),
                start,
                jac=lambda free: self._gradient(np.append(held, free))[len(held) :],
                bounds=self.bounds[len(held) :],
                options={"ftol": 0, "gtol": 1e-9},
            ).x,
        )

    def r(self, value, starts=None):
        """r, and the best φ̃ from the starts of the other parameters."""
        tilde = min((self._maximum([value], start) for start in starts or [self.hat[1:]]), key=self.cost)
        return np.sign(self.hat[0] - value) * np.sqrt(2 * (self.cost(tilde) - self.cost(self.hat))), tilde

    def modified(self, value):
        """r*, for estimates inside their bounds."""
        (r, tilde), hat = self.r(value), self.hat
        P_hat, P, dV_hat, dV = (
            self._P(hat),
            self._P(tilde),
            derivative(self.V, hat),
            derivative(self.V, tilde),
        )
        S, q = traces(dV_hat @ P, dV @ P) / 2, np.einsum("iab,ba->i", dV_hat, P - P_hat) / 2
        expected = traces(dV_hat @ P_hat, dV_hat @ P_hat) / 2
        observed, nuisance = differences(self._gradient, hat), differences(self._gradient, tilde)[1:, 1:]
        det = np.linalg.det
        u = np.linalg.solve(S, q)[0] * det(S) / det(expected) * np.sqrt(det(observed) / det(nuisance))
        return r + np.log(u / r) / r
