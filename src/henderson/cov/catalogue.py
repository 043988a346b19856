"""The names by which a formula calls for a covariance structure."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral

import numpy as np

from henderson.cov import linear, serial, spatial
from henderson.cov.arma import Arma
from henderson.cov.base import Structure
from henderson.cov.compose import Nugget
from henderson.cov.custom.definition import Custom, Definition, definition_of
from henderson.cov.custom.structure import laid_over
from henderson.cov.factor import FactorAnalytic
from henderson.cov.matern import Matern
from henderson.cov.variance import VarianceExponential, VariancePower
from henderson.errors import InputError


@dataclass(frozen=True)
class Family:
    """A named structure, before it is laid over a term.

    It takes numeric `coordinates`, or else at least `fewest` columns or levels. It is `ordered` if their
    order matters, and goes by `lags` if it takes them as equally spaced. `options` are its keywords.
    A function of `variances` takes covariates of the rows. The user's own family has its `custom`.
    """

    name: str
    make: Callable[..., Structure]
    coordinates: bool = False
    ordered: bool = False
    lags: bool = False
    options: tuple[str, ...] = ()
    fewest: int = 0
    variances: bool = False
    custom: Definition | None = None

    def check_options(self, options: Iterable[str]) -> None:
        """Refuse a keyword that it does not have."""
        if unknown := set(options) - set(self.options):
            raise InputError(f"{self.name}() has no option {min(unknown)!r}.")

    def build(self, size: int, sample: np.ndarray | None, **options: object) -> Structure:
        """Over `size` columns, levels or coordinates. `sample` is an example of `at`, for the start."""
        self.check_options(options)
        if size < self.fewest:
            raise InputError(f"{self.name}() needs at least {self.fewest} columns or levels, but has {size}.")
        return self.make(size, sample, **options)


def _sized(structure: Callable[[int], Structure]) -> Callable[..., Structure]:
    return lambda size, sample: structure(size)


def _factor_analytic(size: int, sample: np.ndarray | None, rank: object = 1) -> Structure:
    if isinstance(rank, bool) or not isinstance(rank, Integral) or not 1 <= int(rank) < size:
        raise InputError(f"The rank of fa() over {size} columns must be from 1 to {size - 1}, not {rank!r}.")
    return FactorAnalytic(size, int(rank))


def _arma(size: int, sample: np.ndarray | None, p: object = 0, q: object = 0) -> Structure:
    if type(p) is not int or type(q) is not int or min(p, q) < 0 or p + q == 0:
        raise InputError(
            "arma() needs its orders, whole numbers that are not both 0, as in "
            f"arma(visit | subject, p=1, q=1). They are p={p!r} and q={q!r}."
        )
    if p + q >= size:
        raise InputError(f"arma() with p={p} and q={q} needs at least {p + q + 1} visits, but has {size}.")
    return Arma(size, p, q)


def _spherical(size: int, sample: np.ndarray | None) -> Structure:
    if size > 3:
        raise InputError(f"sp_sph() is a covariance in up to three coordinates, but has {size}.")
    return spatial.Spherical.over(size, sample)


_BUILT_IN = (
    Family("us", _sized(linear.Unstructured)),
    Family("diag", _sized(linear.Diagonal)),
    Family("cs", _sized(linear.CompoundSymmetry), fewest=2),
    Family("csh", _sized(serial.HeterogeneousSymmetry), fewest=2),
    Family("ar1", lambda size, sample: serial.Autoregressive(), ordered=True, lags=True, fewest=2),
    Family("ar1h", _sized(serial.HeterogeneousAutoregressive), ordered=True, lags=True, fewest=2),
    Family("toep", _sized(linear.Toeplitz), ordered=True, lags=True, fewest=2),
    Family("toeph", _sized(serial.HeterogeneousToeplitz), ordered=True, lags=True, fewest=2),
    Family("adh", _sized(serial.Antedependence), ordered=True, fewest=2),
    Family("sp_exp", spatial.Exponential.over, coordinates=True),
    Family("sp_gau", spatial.Gaussian.over, coordinates=True),
    Family("matern12", spatial.Exponential.over, coordinates=True),
    Family("matern32", _sized(spatial.Matern32), coordinates=True),
    Family("matern52", _sized(spatial.Matern52), coordinates=True),
    Family("fa", _factor_analytic, options=("rank",), fewest=2),
    Family("nugget", lambda size, sample: Nugget()),
)
# Programs may have had a covariance of their own by one of these names before it was built in. Theirs wins.
_YIELDING = (
    Family("arma", _arma, ordered=True, lags=True, options=("p", "q"), fewest=2),
    Family("matern", _sized(Matern), coordinates=True),
    Family("sp_sph", _spherical, coordinates=True),
    Family("var_power", VariancePower.over, variances=True),
    Family("var_exp", VarianceExponential.over, variances=True),
)


def catalogue(covariances: Mapping[str, Custom] | None = None) -> dict[str, Family]:
    """The built-in families and the user's, by name."""
    families = {family.name: family for family in (*_BUILT_IN, *_YIELDING)}
    if covariances is None:
        return families
    if not isinstance(covariances, Mapping):
        raise InputError("`covariances` must be a dict, such as {'mine': hd.cov.Custom(fn, start)}.")
    for name, custom in covariances.items():
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(
                f"A covariance needs a name that a formula can call, such as 'mine', not {name!r}."
            )
        if any(name == family.name for family in _BUILT_IN):
            raise InputError(f"{name!r} is a built-in covariance structure: give yours another name.")
        if not isinstance(custom, Custom):
            raise InputError(f"covariances[{name!r}] must be a hd.cov.Custom, not a {type(custom).__name__}.")
        own = definition_of(custom)
        make = partial(laid_over, own, name)
        families[name] = Family(
            name, make, own.coordinates, ordered=not own.coordinates, variances=own.variances, custom=own
        )
    return families
