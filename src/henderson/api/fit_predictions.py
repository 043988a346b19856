"""What a fit predicts for its own rows and for new ones."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from henderson.api.result import Frame, ModelType, OneResult
from henderson.checks import one_of
from henderson.inference import predict
from henderson.runtime.concrete import needs_values


class Predictions(OneResult[ModelType]):
    """`Fit.predict`: the EBLUP of rows, kriged where they are at new places or have correlated errors."""

    @needs_values
    def predict(
        self,
        data: Frame | None = None,
        ddf: str | None = None,
        level: float = 0.95,
        *,
        random: bool | Sequence[str] = True,
        interval: str = "mean",
        new_levels: bool = False,
        conditional: bool = False,
    ) -> pd.DataFrame:
        """Predict x'b + z'u, with any offset, for each row.

        A spatial or serial term is kriged at places and times where the fit has no effect.

        Args:
            data: The rows, in any form that `hd.fit` takes; by default those of the fit.
            ddf: The small-sample method; see the class.
            level: The level of the intervals.
            random: All random terms, none, or those named.
            interval: "mean", or "observation" to add the variance of a new error. That is independent of
                the fitted errors unless `conditional`.
            new_levels: Whether a level that the fit has not seen is allowed. It gets u = 0 and its prior
                variance.
            conditional: Whether to predict the row's error too, from the fitted errors that `residual=`
                correlates it with: those of the subject's other visits, or of the neighbouring plots. The
                "mean" then leaves out only a nugget and a known variance.

        Returns:
            The table of the predictions, indexed as `data` is. A row with a missing value gets NaN.

        Example:
            >>> fit.predict({"Days": [10], "Subject": [308]})[["estimate", "se"]].round(1)
               estimate    se
            0     450.3  16.5
        """
        observation = one_of("interval", interval, ("mean", "observation")) == "observation"
        forecast = predict.Forecast(random, observation, new_levels, conditional)
        estimator, method = self._fitted.estimator, self._fitted.method(ddf)
        return predict.predict(estimator, data, forecast, method, level)
