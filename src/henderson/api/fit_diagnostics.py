"""How well a fit describes its rows."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from henderson.api.result import ModelType, OneResult


class Diagnostics(OneResult[ModelType]):
    """The methods of `Fit` for that."""

    def fitted(self, random: bool | Sequence[str] = True) -> pd.Series:
        """The fitted values.

        Args:
            random: All random terms, none, or those named.

        Returns:
            Xb + Zu and any offset, indexed by the rows used.
        """
        return self._fitted.fitted_values(random)

    def residuals(self, random: bool | Sequence[str] = True) -> pd.Series:
        """The raw residuals.

        Args:
            random: All random terms, for conditional residuals; none, for marginal ones; or those named.

        Returns:
            The response less `fitted(random)`, indexed by the rows used.
        """
        return (self._problem.design.y - self.fitted(random)).rename("residual")
