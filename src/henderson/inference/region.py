"""The confidence or prediction ellipsoid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from henderson.core.pivots import Joint
from henderson.errors import listing
from henderson.inference.wald import Span, as_values
from henderson.runtime.concrete import needs_values
from henderson.runtime.tails import f_quantile


@dataclass(frozen=True, eq=False)
class Region:
    """The joint confidence or prediction region of q functions, as `fit.region` gives it.

    It is {w : (w − center)' mse⁻ (w − center) ≤ radius²}, with radius² = q F_{q,ν}(level) / κ. Functions that
    depend on others make it flat: it has `num_df` dimensions.

    Attributes:
        names: Those of the functions.
        center: Their estimates, (q,). For one function under "integrated", the middle of its interval.
        level: The probability with which it covers their values.
        ddf: The name of the small-sample method.
    """

    names: tuple[str, ...]
    center: np.ndarray
    level: float
    ddf: str
    _span: Span
    _law: Joint

    def __repr__(self) -> str:
        size = f"radius {self.radius:.4g} on {self.num_df} and {self.den_df:.5g} df"
        return f"<Region for {listing(self.names)} at level {self.level:g} by {self.ddf}: {size}>"

    @property
    def mse(self) -> np.ndarray:
        """The MSE matrix of the estimates as the method adjusts it, (q, q)."""
        return self._span.mixing @ self._law.mse @ self._span.mixing.T

    @property
    def num_df(self) -> int:
        """The rank of the functions."""
        return len(self._law.mse)

    @property
    def den_df(self) -> float:
        """The denominator degrees of freedom ν."""
        return float(self._law.df)

    @property
    def scale(self) -> float:
        """Kenward and Roger's κ; 1 for the other methods."""
        return float(self._law.scale)

    @property
    def radius(self) -> float:
        """The distance from the center to the surface, in standard errors."""
        return float(np.sqrt(self.num_df * f_quantile(self.level, self.num_df, self._law.df) / self.scale))

    @property
    def axes(self) -> np.ndarray:
        """The semi-axes, one a row and the longest first: center ± row is on the surface."""
        U, lengths, _ = np.linalg.svd(
            self._span.mixing @ np.linalg.cholesky(self._law.mse), full_matrices=False
        )
        return self.radius * (U * lengths).T

    @needs_values
    def contains(self, point: ArrayLike) -> bool:
        """Test a point; `point in region` does the same.

        Args:
            point: One value for all the functions, or one for each.

        Returns:
            Whether the region holds it.
        """
        point = as_values(point, len(self.center), "The point")
        difference = self._span.unmixing @ (point - self.center)
        return bool(self._span.holds(point)) and bool(
            difference @ np.linalg.solve(self._law.mse, difference) <= self.radius**2
        )

    __contains__ = contains

    def intervals(self) -> pd.DataFrame:
        """Scheffé's simultaneous intervals: the region's shadow on each function.

        Returns:
            A row for each function: estimate, se, lower and upper.
        """
        se = np.sqrt(np.diag(self.mse))
        half = self.radius * se
        columns = {
            "estimate": self.center,
            "se": se,
            "lower": self.center - half,
            "upper": self.center + half,
        }
        return pd.DataFrame(columns, index=list(self.names))


def fields_of(region: Region) -> dict[str, object]:
    """The arguments of `region_of` that give this region."""
    shown = {"names": region.names, "center": region.center, "level": region.level, "ddf": region.ddf}
    maps = {"mixing": region._span.mixing, "unmixing": region._span.unmixing}
    return {**shown, **maps, "mse": region._law.mse, "scale": region.scale, "den_df": region.den_df}


def region_of(
    names: tuple[str, ...],
    center: np.ndarray,
    level: float,
    ddf: str,
    mixing: np.ndarray,
    unmixing: np.ndarray,
    mse: np.ndarray,
    scale: float,
    den_df: float,
) -> Region:
    """The region of functions that are `mixing` times independent ones, which have the `mse`."""
    span = Span(np.eye(len(mse)), mixing, unmixing)
    return Region(names, center, level, ddf, span, Joint.given(mse, scale, den_df))
