"""Estimated marginal means, their slopes and their contrasts, and the table of any of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from henderson.analysis import contrast_weights, multiplicity
from henderson.analysis.contrast_weights import KINDS, Kind, name_of
from henderson.analysis.grid import Grid
from henderson.analysis.largest_t import LargestT
from henderson.analysis.logarithm import Logarithm
from henderson.analysis.margins import Margins, margins
from henderson.checks import one_of
from henderson.core.methods import Method
from henderson.design import Design, limits
from henderson.errors import InputError, NotEstimableError, listing, warn
from henderson.formula.coding import formula_coding
from henderson.formula.syntax import operands
from henderson.inference.differences import Differences
from henderson.inference.estimator import Estimator
from henderson.inference.fitted import Fitted
from henderson.inference.functions import Functions
from henderson.inference.hypothesis import Hypothesis
from henderson.inference.wald import COLUMNS
from henderson.mme import FixedBasis

Names = str | Sequence[str]

FAMILIES = ("by", "all")
# The joint law of a family takes its whole MSE matrix, and a factorization of that.
MOST_JOINTLY = 2_000
# Differences of predicted means are read off the means' MSE matrix, if its dense arrays are this small.
MOST_DENSE = 2**24
# A sum of EBLUPs that is this small beside its terms is their rounding error.
CANCELLED = 1e-11


class Request(NamedTuple):
    """Which means are wanted, in the words of `Fit.means`. With a `trend`, their slopes in that covariate."""

    factor: Names | None
    by: Names | None = None
    at: Mapping[str, object] | None = None
    weights: str = "equal"
    random: bool | Sequence[str] | None = None
    trend: str | None = None


class Contrasts(NamedTuple):
    """q `functions`. Comparisons have the `family` (q,) that each is adjusted in.

    Where each family is all the differences of its means, `pairs` (q, m) marks the two means of each.
    `differences` is as in `Functions`.
    """

    functions: Margins
    family: np.ndarray | None = None
    pairs: sparse.csr_array | None = None
    differences: Differences[Functions] | None = None

    @property
    def K(self) -> np.ndarray:
        """Their coefficients on b, (q, p)."""
        return self.functions.K

    @property
    def index(self) -> pd.Index:
        """The index of their table."""
        rows = self.functions.rows
        return pd.MultiIndex.from_frame(rows) if rows.shape[1] > 1 else pd.Index(rows.iloc[:, 0])

    def among(self, chosen: np.ndarray) -> Functions:
        """Those with these numbers, without their offsets."""
        L, differences = self.functions.L, self.differences
        if differences is not None:
            differences = differences._replace(pairs=differences.pairs[chosen])
        return Functions(chosen, self.K[chosen], None if L is None else L[chosen], differences)


def names_in(design: Design, given: Names | None) -> list[str]:
    """A name, a list of names, or "a:b"."""
    if isinstance(given, str):
        coding = formula_coding(design, "A marginal mean")
        whole = given in coding.columns or given in coding.fixed.variables or ":" not in given
        return [given] if whole else operands(given, ":")
    if not pd.api.types.is_list_like(given) and given is not None:
        raise InputError(f"A factor is given by its name, and several by a list of names, not by {given!r}.")
    return [] if given is None else list(given)


def _margins(design: Design, request: Request) -> tuple[Margins, Grid, list[str]]:
    """The means, with the columns of `by` first; their grid; and those columns."""
    asked = names_in(design, request.by)
    grid = Grid(design, asked + names_in(design, request.factor), request.at, request.weights, request.random)
    groups, factors = grid.named[: len(asked)], grid.named[len(asked) :]
    if len(set(grid.named)) < len(grid.named) or (not factors and request.trend is None):
        raise InputError("Name at least one factor, and none twice in factor and by.")
    own = [grid.axis(name) for name in grid.named]
    parents = dict.fromkeys(p for axis in own for p in grid.parents.get(axis, []) if p not in own)
    return margins(grid, [*groups, *parents, *factors], request.trend), grid, groups


def marginal(design: Design, request: Request) -> Contrasts:
    """The marginal means, or their slopes. A slope for no factor is labelled by its covariate."""
    found = _margins(design, request)[0]
    if found.rows.columns.empty:
        found = found._replace(rows=pd.DataFrame({"trend": [request.trend]}))
    return Contrasts(found)


def _sets(cells: pd.DataFrame, groups: list[str]) -> list[np.ndarray]:
    """The numbers of the cells in each level of the `groups`."""
    if not groups:
        return [np.arange(len(cells))]
    level = cells.groupby(groups, sort=False, observed=True).ngroup().to_numpy()
    return np.split(np.argsort(level, kind="stable"), np.cumsum(np.bincount(level))[:-1])


def compared(
    design: Design,
    request: Request,
    kind: Kind | Sequence[Kind],
    control: object = None,
    family: str = "by",
    ratios: bool = False,
) -> Contrasts:
    """The contrasts of the means within each level of `by`. Those of `ratios` are labelled as such."""
    one_of("family", family, FAMILIES)
    found, grid, groups = _margins(design, request)
    within, cells = found.rows[groups], found.rows.drop(columns=groups)
    if cells.columns.empty:
        raise InputError("Name at least one factor to compare the levels of.")
    sets, labels, blocks = _sets(within, groups), [], []
    for members in sets:
        rows, matrix = contrast_weights.of_cells(
            cells.iloc[members], kind, control, "/" if ratios else "-", grid.ranked
        )
        blocks.append(matrix)
        if len(rows):
            labels.append(within.iloc[np.full(len(rows), members[0])].reset_index(drop=True).join(rows))
    if not labels:
        raise InputError(
            f"There is only one mean of {request.factor!r} to compare. Give a covariate its values in at."
        )
    contrast_weights.warn_of_order(cells, kind, grid.ordered)
    weights = sparse.block_diag(blocks, format="csr")[:, np.argsort(np.concatenate(sets))]
    functions = found.combined(pd.concat(labels, ignore_index=True), weights).without_null_parts(design)
    numbers = np.repeat(np.arange(len(blocks)), [block.shape[0] for block in blocks])
    pairs = abs(weights) if name_of(kind) == "pairwise" else None
    differences = None if pairs is None else _as_differences(design, found, sets, pairs)
    if family == "all" and len(labels) > 1:
        return Contrasts(functions, np.zeros_like(numbers), None, differences)
    return Contrasts(functions, numbers, pairs, differences)


def _as_differences(
    design: Design, found: Margins, sets: list[np.ndarray], pairs: sparse.csr_array
) -> Differences[Functions] | None:
    """The `pairs` (q, m) of predicted means, if their MSE matrix is the quicker way to them."""
    q, m = pairs.shape
    if found.L is None or q <= m or m * (m + found.L.shape[1]) > MOST_DENSE:
        return None
    # Taking off the first mean of each set cancels what they share before any MSE is formed.
    first = np.empty(m, np.intp)
    for members in sets:
        first[members] = members[0]
    identity = sparse.eye_array(m, format="csr")
    few = found.combined(found.rows, identity - identity[first]).without_null_parts(design)
    L = sparse.csr_array(found.L.shape) if few.L is None else few.L
    return Differences(Functions(np.arange(m), few.K, L), pairs.indices.reshape(q, 2))


def check_estimable(basis: FixedBasis, contrasts: Contrasts) -> None:
    """Warn of those that the design does not determine, and refuse if that is all of them."""
    estimable, rows = basis.estimable(contrasts.K), contrasts.functions.rows
    if estimable.all():
        return
    labels = [":".join(map(str, row)) for row in rows[~estimable].itertuples(index=False)]
    message = (
        f"The data do not determine {listing(labels)} of {':'.join(rows.columns)}: "
        "a cell that it averages over is empty, or a term is aliased."
    )
    if not estimable.any():
        raise NotEstimableError(message)
    warn(f"{message} Those rows are NaN.")


def check_adjustment(adjust: str | None, kind: object = "pairwise") -> str:
    """The name of an adjustment within a family of that kind. "auto" is the kind's usual one."""
    name = name_of(kind)
    if name is not None:
        one_of("kind", name, KINDS)
    if adjust == "auto":
        return "none" if name is None else KINDS[name]
    if adjust == "tukey" and name != "pairwise":
        raise InputError(
            'Tukey\'s adjustment is for all pairwise differences. For other contrasts take "mvt".'
        )
    return one_of("adjust", "none" if adjust is None else adjust, multiplicity.ADJUSTMENTS)


def _each(
    estimator: Estimator, contrasts: Contrasts, chosen: np.ndarray, method: Method, hypothesis: Hypothesis
) -> dict[str, np.ndarray]:
    """The unadjusted columns of the `chosen`. Clones in a kernel differ by 0, not by a significant 1e-16."""
    functions = contrasts.among(chosen)
    offset = contrasts.functions.offset[chosen]
    if functions.L is not None and not method.singly:
        value = estimator.value(functions)
        cancelled = np.abs(value) <= CANCELLED * (abs(functions.L) @ np.abs(estimator.u))
        offset = offset - value * cancelled
    return estimator.table(functions, method, hypothesis.rows(chosen), offset=offset)


def _laws(
    estimator: Estimator,
    contrasts: Contrasts,
    family: np.ndarray,
    tested: np.ndarray,
    adjust: str,
    method: Method,
    tails: int,
) -> list[LargestT | None]:
    """For each response, the law of the largest t of the `tested` members: in size, if both `tails` count."""
    if adjust == "tukey" and contrasts.pairs is not None and tails == 2:
        return multiplicity.range_laws(contrasts.pairs[family], tested)
    advice = 'Take adjust="holm", or fewer levels in at.'
    limits.check("The size of a family for its joint law", len(family), MOST_JOINTLY, advice)
    return multiplicity.joint_laws(estimator.mse(contrasts.among(family), method), tested, tails)


def columns(
    estimator: Estimator, contrasts: Contrasts, adjust: str, method: Method, hypothesis: Hypothesis
) -> dict[str, np.ndarray]:
    """The columns (..., q) of their table, with NaN for what is not estimable."""
    estimable = estimator.estimable(contrasts.K)
    table = {name: np.full(estimable.shape, np.nan) for name in COLUMNS}
    chosen = np.flatnonzero(np.atleast_2d(estimable).any(axis=0))
    if not len(chosen):
        return table
    for name, values in _each(estimator, contrasts, chosen, method, hypothesis).items():
        table[name][..., chosen] = np.where(estimable[..., chosen], values, np.nan)
    if contrasts.family is None or adjust == "none":
        return table
    for family in np.unique(contrasts.family[chosen]):
        within = chosen[contrasts.family[chosen] == family]
        part = {name: values[..., within] for name, values in table.items()}
        laws = cache(partial(_laws, estimator, contrasts, within, ~np.isnan(part["t"]), adjust, method))
        at_levels = None
        if method.averaged:
            offset = contrasts.functions.offset[within]
            at_levels = partial(estimator.averaged.table, contrasts.among(within), offset=offset)
        for name, values in multiplicity.adjusted(
            part, adjust, laws, hypothesis.rows(within), at_levels
        ).items():
            table[name][..., within] = values
    return table


def with_levels_of(fitted: Fitted, contrasts: Contrasts) -> Fitted:
    """The fit with any levels that the functions add. They have no records, so they change no estimate."""
    if (widened := contrasts.functions.widened) is None:
        return fitted
    return Fitted(fitted.problem.on(widened), fitted.estimates._replace(solution=None))


def table(
    fitted: Fitted,
    contrasts: Contrasts,
    adjust: str,
    ddf: str | None,
    hypothesis: Hypothesis,
    logged: Logarithm | None,
) -> pd.DataFrame:
    """Their table in a single fit, with the logarithm undone if the response is `logged`."""
    method = fitted.method(ddf)
    hypothesis.for_table(len(contrasts.K))
    hypothesis = hypothesis if logged is None else logged.taken(hypothesis)
    fitted = with_levels_of(fitted, contrasts)
    check_estimable(fitted.estimator.system.fixed, contrasts)
    found = columns(fitted.estimator, contrasts, adjust, method, hypothesis)
    return pd.DataFrame(found if logged is None else logged.undone(found), index=contrasts.index)
