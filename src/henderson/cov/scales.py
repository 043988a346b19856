"""The scales that the parts of a product share, and the product without them.

A part with strata has a scale for each stratum, and `diag` has one for each level. The logarithm of a row's
variance is the sum of the logarithms of its scales, so the scales are the coefficients of a linear model in
their indicators. Those that are aliased in it are set to 1, as the columns of X would be set to 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from henderson.cov.base import Axis, Parameter, Structure
from henderson.cov.compose import Pinned, Product, Stratified, Sum, relative_to, runs_of
from henderson.cov.linear import Diagonal

# Indicators are whole numbers, so what one leaves of another is either rounding or far above this.
ALIASED = 1e-8


class Scale(NamedTuple):
    """θ ↦ θ · c^`powers`, (k,), multiplies by c the covariances of the marked `cells`, (m,).

    Any with other cells it multiplies by √c. `variance` is the place of a variance that can fix c.
    """

    cells: np.ndarray
    powers: np.ndarray
    variance: int


class Trade(NamedTuple):
    """θ ↦ θ · c^`powers` changes nothing: other scales make up for `scale`."""

    scale: Scale
    powers: np.ndarray


@dataclass(frozen=True)
class Reduced(Pinned):
    """A composition less its aliased scales, with one of the `trades` for each of the `ones`."""

    trades: tuple[Trade, ...] = field(default=(), compare=False, repr=False)

    def parameters(self, axes: Sequence[Axis]) -> list[Parameter]:
        parameters = self.structure.parameters(axes)
        for scale, _ in self.trades:
            one = parameters[scale.variance]
            for i in np.flatnonzero(scale.powers):
                parameters[i] = relative_to(one, parameters[i])
        return [parameters[i] for i in self.free]

    def multipliers(self, values: np.ndarray) -> np.ndarray:
        """(count,): what keeps the matrix the same when the scales at `ones` go from these values to 1."""
        powers = np.array([trade.powers for trade in self.trades]).T
        logarithms = np.linalg.solve(powers[list(self.ones)], np.log(values))
        return np.exp(-powers[self.free] @ logarithms)


def reduced(structure: Structure, axes: Sequence[Axis], cells: np.ndarray) -> Structure:
    """`structure` less the scales that are aliased on `cells`, (m, dims): the levels that occur together."""
    trades = _scales(structure, axes, cells)[1]
    if not trades:
        return structure
    return Reduced(structure, tuple(trade.scale.variance for trade in trades), tuple(trades))


def _scales(structure: Structure, axes: Sequence[Axis], cells: np.ndarray) -> tuple[list[Scale], list[Trade]]:
    """The scales that a structure keeps, and the trades that remove its others."""
    if isinstance(structure, Sum | Product):
        parts, trades = _of_parts(structure, axes, cells)
        if isinstance(structure, Sum):
            return _common(parts), trades
        kept, shared = _unaliased(parts)
        return kept, trades + shared
    if isinstance(structure, Stratified):
        within = _scales(structure.parts[0], axes[:-1], cells[:, :-1])[0]
        runs = runs_of(part.count for part in structure.parts)
        return [
            _placed(scale, run, structure.count)._replace(cells=scale.cells & (cells[:, -1] == stratum))
            for stratum, run in enumerate(runs)
            for scale in within
        ], []
    if isinstance(structure, Diagonal):
        return [Scale(cells[:, 0] == i, powers, i) for i, powers in enumerate(np.eye(structure.size))], []
    if not structure.scaled:
        return [], []
    powers = np.array([p.power for p in structure.parameters(axes)])
    return [Scale(np.ones(len(cells), bool), powers, 0)], []


def _of_parts(
    whole: Sum | Product, axes: Sequence[Axis], cells: np.ndarray
) -> tuple[list[list[Scale]], list[Trade]]:
    """The scales of each part and the trades within the parts, in the θ of the whole."""
    parts, trades = [], []
    for part, owner, own_axes, columns, run in zip(
        whole.parts,
        whole.owners,
        runs_of(part.axis_count for part in whole.parts),
        runs_of(part.dims for part in whole.parts),
        runs_of(owner.count for owner in whole.owners),
        strict=True,
    ):
        scales, within = _scales(part, axes[own_axes], cells[:, columns])
        pinned = part.count - owner.count
        parts.append([_placed(s, run, whole.count, pinned) for s in scales if not s.powers[:pinned].any()])
        for scale, powers in within:
            placed = _placed(scale, run, whole.count, pinned)
            traded = _spread(powers[pinned:], run, whole.count)
            if powers[:pinned].any():
                # The trade would move the pinned variance, so other scales stand in for that one.
                first = next(each for each in scales if each.powers[0])
                share = powers[0] / first.powers[0]
                others = [other for each in parts for other in each]
                instead = _coefficients(first.cells, others) @ np.array([other.powers for other in others])
                traded += share * (instead - _spread(first.powers[pinned:], run, whole.count))
            trades.append(Trade(placed, traded))
    return parts, trades


def _coefficients(cells: np.ndarray, scales: list[Scale]) -> np.ndarray:
    """The combination of `scales` that comes nearest to scaling `cells` and no others."""
    indicators = np.array([scale.cells for scale in scales], float).T
    return _tidy(np.linalg.lstsq(indicators, cells.astype(float))[0])


def _spread(powers: np.ndarray, run: slice, count: int) -> np.ndarray:
    return np.pad(powers, (run.start, count - run.stop))


def _placed(scale: Scale, run: slice, count: int, pinned: int = 0) -> Scale:
    """A part's scale among `count` parameters, of which the part has `run`: all but its first `pinned`."""
    return Scale(scale.cells, _spread(scale.powers[pinned:], run, count), run.start + scale.variance - pinned)


def _unaliased(parts: list[list[Scale]]) -> tuple[list[Scale], list[Trade]]:
    """In a product, earlier parts keep their scales, and within a part the first levels are the reference."""
    scales = [scale for part in parts for scale in reversed(part) if scale.cells.any()]
    if not scales:
        return [], []
    indicators = np.array([scale.cells for scale in scales], float)
    gram = indicators @ indicators.T
    left, new = gram.copy(), np.zeros(len(scales), bool)
    for j in range(len(scales)):
        new[j] = left[j, j] > ALIASED * gram[j, j]
        if new[j]:
            left -= np.outer(left[j], left[j] / left[j, j])
    kept = [scales[j] for j in np.flatnonzero(new)]
    aliased = [scales[j] for j in np.flatnonzero(~new)]
    coefficients = _tidy(np.linalg.solve(gram[np.ix_(new, new)], gram[np.ix_(new, ~new)]))
    others = coefficients.T @ np.array([scale.powers for scale in kept])
    trades = [Trade(scale, scale.powers - powers) for scale, powers in zip(aliased, others, strict=True)]
    return sorted(kept, key=lambda scale: scale.variance), trades


def _common(parts: list[list[Scale]]) -> list[Scale]:
    """A sum has a scale for each set of cells that all of its parts can scale, such as a shared stratum."""
    if not all(parts):
        return []
    sets = {scale.cells.tobytes(): scale.cells for part in parts for scale in part if scale.cells.any()}
    common: list[Scale] = []
    left = np.ones_like(parts[0][0].cells)
    for cells in sorted(sets.values(), key=np.count_nonzero):
        if left[cells].all() and (scale := _together(parts, cells)):
            common.append(scale)
            left = left & ~cells
    if left.any() and (scale := _together(parts, left)):
        common.append(scale)
    return sorted(common, key=lambda scale: scale.variance)


def _together(parts: list[list[Scale]], cells: np.ndarray) -> Scale | None:
    """The scale of `cells` in all parts at once, if each can make it of its own scales."""
    powers, variances = np.zeros_like(parts[0][0].powers), []
    for part in sorted(parts, key=len):
        coefficients = _coefficients(cells, part)
        if not np.allclose(coefficients @ np.array([scale.cells for scale in part]), cells):
            return None
        powers += coefficients @ np.array([scale.powers for scale in part])
        variances += [scale.variance for scale, used in zip(part, coefficients, strict=True) if used]
    return Scale(cells, powers, min(variances))


def _tidy(coefficients: np.ndarray) -> np.ndarray:
    whole = np.round(coefficients)
    return np.where(abs(coefficients - whole) < ALIASED, whole, coefficients)
