"""How well a fit describes its rows."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from henderson.analysis import residuals
from henderson.api.result import ModelType, OneResult


class Diagnostics(OneResult[ModelType]):
    """The part of `Fit` that looks at the fit itself: its rows, its covariances and what it explains."""

    def fitted(self, random: bool | Sequence[str] = True) -> pd.Series:
        """The fitted values.

        Args:
            random: All random terms, none, or those named.

        Returns:
            Xb + Zu and any offset, indexed by the rows used.
        """
        return self._fitted.fitted_values(random)

    def residuals(self, random: bool | Sequence[str] = True, *, kind: str = "raw") -> pd.Series:
        """The response less `fitted(random)`, as it is or standardized.

        Its covariance is taken as R plus ZGZ' of the terms that are not in `random`: R for conditional
        residuals, and V for marginal ones. That does not allow for the estimation of b and u.

        Args:
            random: All random terms, for conditional residuals; none, for marginal ones; or those named.
            kind: "raw"; "pearson" divides each by its standard deviation; "normalized" removes the
                correlations too, by the Cholesky factor of the covariance, with visits in their order.

        Returns:
            A series, indexed by the rows used.

        Example:
            >>> fit.residuals(kind="pearson").round(3).tolist()[:3]
            [-0.16, -0.571, -1.649]
        """
        return residuals.residuals(self._fitted, random, kind)

    def leverage(self, random: bool | Sequence[str] = True) -> pd.Series:
        """The diagonal of the hat matrix: how much each fitted value moves with its own response, at θ̂.

        Args:
            random: The terms in the fitted value, as in `fitted`.

        Returns:
            A series, indexed by the rows used.

        Example:
            >>> round(float(fit.leverage().max()), 4)
            0.2932
        """
        return residuals.leverage(self._fitted, random)
