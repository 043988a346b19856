"""A design made ready for the engine, with the maps between the engine's coordinates and the user's."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import jax
import numpy as np
from scipy import sparse

from henderson.design.arrays import Design
from henderson.design.covariance import as_weighted_blocks
from henderson.design.precision import dense_kernel
from henderson.errors import InputError
from henderson.mme.layout import Data, Layout, Response, TermData, footprint
from henderson.mme.prepare import costs, places
from henderson.mme.prepare.arrangement import Arrays, WeightedDesign, as_matrices, in_rounds, nested
from henderson.mme.prepare.order import Grouping, choose
from henderson.mme.prepare.sizes import pad
from henderson.mme.prepare.standardize import (
    inequality,
    is_unstructured,
    orthogonal_basis,
    term_basis,
    weighted_rows,
)
from henderson.mme.prepare.tall import TallReduction
from henderson.runtime import placement
from henderson.runtime.compiled import own_settings
from henderson.runtime.devices import join, power_of_two, take
from henderson.runtime.linalg import ELEMENTWISE_INVERSE
from henderson.runtime.placement import Device, Devices

# Beyond this many operations for a Hessian, the average information is the faster way to the optimum.
LARGE_WORK = 10_000_000
# The sparse solver goes further, as it takes seconds to compile a second program for the exact information.
LARGE_SPARSE_WORK = 5e9
# Responses are reduced in blocks of about this many numbers, which stay in the processor's cache.
BLOCK_NUMBERS = 100_000
WIDEST_BLOCK, TALL_BLOCK = 256, 64
# The most columns of X whose covariance matrix the sparse solver forms for any function of b.
WIDE_X = 64
# Many functions are worth a sparse system that costs up to this many times the dense one.
SPARSE_FOR_FUNCTIONS = 5
# A variance below this share of the least known one does not set the scale of the search.
BELOW_KNOWN = 1e-3


class System:
    """The `layout`, `data` and `reduction` of a design.

    For one response, sizes are `padded` to a few buckets, so that models share their programs. The engine
    works in θ̃, with θ = `to_theta` θ̃: an unstructured term has G = B G̃ B' for bases B that make its columns
    orthogonal. `term_bases` gives other ones by the term's number, or None for the term's own θ. Likewise
    `fixed_rotation` turns the orthogonal basis of X.

    A system that is `reweighted` for each response does nothing to the rows that depends on the weights:
    no QR of a level, no rotation of a kernel, and no patterns that groups share.

    The `solver` "auto" is the sparse one if that costs less than the `budget`, which by default is the cost
    of the nested one. A sparse system is always padded, and has an `indexing`. The nested solver's
    `groupings` may be given.
    """

    def __init__(
        self,
        design: Design,
        padded: bool = True,
        term_bases: Mapping[int, np.ndarray | None] | None = None,
        fixed_rotation: np.ndarray | None = None,
        reweighted: bool = False,
        solver: str = "auto",
        budget: float | None = None,
        groupings: list[Grouping] | None = None,
    ) -> None:
        self.design, self.fixed_rotation = design, fixed_rotation
        self.reweighted, self.asked_solver = reweighted, solver
        self._resident: dict[Device, Data] = {}
        self.nobs = n = len(design.y)
        weights, block = as_weighted_blocks(design.residual, n)
        unit = 1.0 if weights is None else 1 / float(np.mean(weights))
        root_weights = None if weights is None else np.sqrt(weights * unit)
        self.bases = []
        for i, term in enumerate(design.terms):
            Z = weighted_rows(term.Z, root_weights)
            along = term_bases[i] if term_bases and i in term_bases else orthogonal_basis(term, Z)
            self.bases.append(term_basis(Z, term.shape[1], along))

        rows = WeightedDesign(design, self.bases, block, root_weights)
        self._listed: list[int] = []
        if solver == "marginal" or (solver == "auto" and not budget and costs.covers_all_rows(design)):
            self._listed = [
                i
                for i, basis in enumerate(self.bases)
                if not reweighted and np.all(np.diff(basis.Z.indptr) == 1)
            ]
            found = as_matrices(rows, "marginal", self._listed)
        elif solver == "reference":
            found = as_matrices(rows, solver)
        else:
            if groupings is None:
                groupings = choose(design, block, may_rotate=not reweighted)
            if solver != "auto":
                budget = np.inf if solver == "sparse" else 0
            elif budget is None:
                budget = 0 if reweighted else costs.saving_over_nested(design, groupings)
            in_sparse = in_rounds(rows, budget, reweighted) if budget > 0 else None
            found = in_sparse or nested(rows, groupings, padded, fixed_rotation, reweighted)
        self.groupings, self.crossed, self.levels = found.groupings, found.crossed, found.levels
        self.fixed, self.row_blocks, self.reduction = found.fixed, found.row_blocks, found.reduction
        self.indexing, arrays = found.indexing, found.arrays
        self.padded = padded or self.indexing is not None

        p, known = self.fixed.basis.shape[1], design.residual.known
        constant = n * np.log(2 * np.pi) - (0 if root_weights is None else 2 * np.sum(np.log(root_weights)))
        self.data = Data(
            terms=tuple(self._term_data(i) for i in range(len(design.terms))),
            sizes=tuple(np.zeros((0, self.levels[grouping.terms[0]])) for grouping in self.groupings),
            df=np.float64(n - (0 if self.row_blocks is None else self.row_blocks.present.sum())),
            unit=np.float64(unit),
            constants=np.array([constant, constant - p * np.log(2 * np.pi) + self.fixed.logdet]),
            inequality=np.float64(1 if weights is None else inequality(weights)),
            loads=self._loads(),
            least_variance=np.float64(0 if known is None else BELOW_KNOWN * unit * known.min()),
            **arrays._asdict(),
        )
        layout = Layout(
            terms=tuple(term.structure for term in design.terms),
            residual=design.residual.structure,
            blocked=block is not None,
            groupings=tuple(grouping.terms for grouping in self.groupings),
            crossed=tuple((i, self.levels[i]) for i in self.crossed),
            p=p,
            large=False,
            solver=found.solver,
        )
        if solver == "reference":
            large = False
        elif self.indexing is None:
            large = arrays.work * layout.count > LARGE_WORK
        else:
            work = costs.operations(self.indexing.graph, len(arrays.cross_products))
            large = work * layout.count > LARGE_SPARSE_WORK
        unpooled_batch = not self.padded and (arrays.base is None or arrays.base.moments is None)
        self.layout = replace(layout, large=large, by_vectors=large or unpooled_batch)

    def _loads(self) -> np.ndarray:
        """`Data.loads`, by Gershgorin's bound."""
        design = self.design.unmapped
        loads = np.zeros(len(design.parameters))
        for term, basis, component in zip(design.terms, self.bases, design.components, strict=False):
            if isinstance(term.kernel, np.ndarray):
                columns = np.bincount(basis.Z.indices, basis.Z.data**2).max() * basis.scale.max() ** 2
                variances = np.array([p.power == 1 for p in design.parameters[component.theta]])
                loads[component.theta] = variances * columns * np.abs(term.kernel).sum(axis=1).max()
        return loads

    def _term_data(self, i: int) -> TermData:
        term, levels = self.design.terms[i], self.levels[i]
        positions, scale, kernel = term.positions, self.bases[i].scale[:, None], None
        if len(positions) > 1:
            positions = positions[np.minimum(np.arange(levels), len(positions) - 1)]
        if term.present is not None:
            scale = scale * pad(term.present.T, len(positions))
        in_sparsity = self.indexing is not None and not isinstance(term.kernel, np.ndarray)
        if term.kernel is not None and i in self.crossed and not in_sparsity:
            kernel = pad(pad(dense_kernel(term.kernel), levels), levels, axis=0)
        if i not in self._listed:
            return TermData(positions, scale, kernel)
        assert self.row_blocks is not None
        Z = self.bases[i].Z[np.argsort(self.row_blocks.Q.indices)]
        in_order = levels == 1 and kernel is None and np.array_equal(Z.indices, np.arange(Z.shape[1]))
        return TermData(positions, scale, kernel, None if in_order else Z.indices, Z.data)

    @np.errstate(over="ignore", invalid="ignore")
    def respond(self, Y: np.ndarray) -> Response:
        """The responses in the rows of Y, (m, n), with the response axis first.

        They go in blocks of one width, so that BLAS rounds each alike however many there are.
        """
        if self._tall is None:
            return self._respond_in_passes(Y)
        blocks = [
            self._tall.respond(pad(Y[i : i + TALL_BLOCK], TALL_BLOCK, 0))
            for i in range(0, len(Y), TALL_BLOCK)
        ]
        responses, kept_digits = take(join(blocks), slice(len(Y)))
        if not kept_digits.all():
            anew = self._respond_in_passes(Y[~kept_digits])
            for every, some in zip(*map(jax.tree.leaves, (responses, anew)), strict=True):
                every[~kept_digits] = some
        return responses

    @cached_property
    def _tall(self) -> TallReduction | None:
        return None if self.padded else TallReduction.of(self.reduction)

    def _respond_in_passes(self, Y: np.ndarray) -> Response:
        width = 1 if self.padded else power_of_two(min(BLOCK_NUMBERS / Y.shape[1], WIDEST_BLOCK))
        blocks = (np.ascontiguousarray(pad(Y[i : i + width].T, width)) for i in range(0, len(Y), width))
        return take(join([self.reduction.respond(block) for block in blocks]), slice(len(Y)))

    def data_on(self, device: Devices) -> Data:
        """The `data` where a single fit runs: on the `device`, if the user chose one. They are sent once."""
        if device is None and jax.default_backend() == "cpu" and jax.default_device.value is None:
            return self.data
        chosen = placement.for_one_fit(device, self.layout.large, self._needed_bytes)
        if chosen not in self._resident:
            with own_settings():
                self._resident[chosen] = jax.device_put(self.data, chosen)
        return self._resident[chosen]

    @cached_property
    def _needed_bytes(self) -> float:
        if self.layout.solver == "marginal":
            return costs.marginal_bytes(self.design)
        if self.indexing is None:
            return 8.0 * costs.HELD_REST * footprint(self.data)
        return costs.needed_bytes(self.indexing.graph, len(self.data.cross_products))

    @property
    def has_wide_X(self) -> bool:
        """Whether the whole covariance matrix of b is dear, as it takes a sparse solve for each column."""
        return self.layout.sparse and self.layout.p > WIDE_X

    @cached_property
    def response(self) -> Response:
        """The design's own y."""
        return take(self.respond(self.design.y[None]), 0)

    @cached_property
    def evaluation_size(self) -> int:
        """About how many numbers one evaluation works on. A large block counts as its inverse costs."""
        sides = len(self.data.cross_products), 0 if self.data.base is None else len(self.data.base.present)
        return footprint(self.data) + sum(side**3 for side in sides if side > ELEMENTWISE_INVERSE)

    @cached_property
    def term_bases(self) -> np.ndarray:
        """The basis B of each unstructured term, row by row in one vector; NaN for one in its own θ."""
        flat = [
            np.full(basis.basis.size, np.nan) if basis.to_theta is None else basis.basis.ravel()
            for term, basis in zip(self.design.terms, self.bases, strict=True)
            if is_unstructured(term)
        ]
        return np.concatenate([np.zeros(0), *flat])

    @property
    def has_combined_columns(self) -> bool:
        """Whether some unstructured term is in a basis other than its own θ."""
        return not np.isnan(self.term_bases).all()

    def rotated(
        self, term_bases: Mapping[int, np.ndarray | None], fixed_rotation: np.ndarray | None
    ) -> System:
        """The system in other bases, with the same way of elimination."""
        return System(
            self.design,
            self.padded,
            term_bases,
            fixed_rotation,
            solver=self.asked_solver,
            budget=np.inf if self.layout.sparse else 0,
        )

    def standing_for(self, data: Data, nobs: int) -> System:
        """The system of a batch whose responses each bring all their arrays, in the shapes of this `data`."""
        other = copy.copy(self)
        other.data, other.nobs, other._resident = data, nobs, {}
        work = Arrays(data.base, data.cross_products, data.group_products, data.parents).work
        other.layout = replace(self.layout, large=work * self.layout.count > LARGE_WORK, by_vectors=True)
        return other

    def _with_budget(self, budget: float) -> System | None:
        """There is none if the user has chosen the solver."""
        if self.asked_solver != "auto":
            return None
        term_bases = {i: None if each.to_theta is None else each.basis for i, each in enumerate(self.bases)}
        return System(self.design, term_bases=term_bases, budget=budget)

    # A system never caches itself: in a cycle, its arrays would outlive the fit.
    @property
    def with_nested_solver(self) -> System | None:
        """The nested solver's system with the same θ̃, if that is within the limits."""
        return self._nested if self.layout.sparse else self

    @property
    def with_sparse_solver(self) -> System | None:
        """The sparse system with the same θ̃, if it costs no more than a few times as much as this one."""
        return self if self.layout.sparse else None if self.layout.on_rows else self._in_rounds

    @cached_property
    def _nested(self) -> System | None:
        if not costs.may_be_dense(self.design):
            return None
        try:
            return self._with_budget(budget=0)
        except InputError:
            return None

    @cached_property
    def _in_rounds(self) -> System | None:
        budget = SPARSE_FOR_FUNCTIONS * float(
            costs.INVERSE * len(self.data.cross_products) ** 3 + costs.PAIR * footprint(self.data)
        )
        other = self._with_budget(budget)
        return other if other is not None and other.layout.sparse else None

    @cached_property
    def to_theta(self) -> np.ndarray:
        """The matrix (k, k) that takes the engine's θ̃ to the user's θ."""
        matrix = np.eye(self.layout.count)
        for basis, own in zip(self.bases, self.layout.slices, strict=False):
            if basis.to_theta is not None:
                matrix[own, own] = basis.to_theta
        return matrix

    @cached_property
    def from_theta(self) -> np.ndarray:
        """The inverse of `to_theta`."""
        return np.linalg.inv(self.to_theta)

    @cached_property
    def to_effects(self) -> sparse.csr_array:
        """(p + r, length of the solution): (b, u) from the solution, once that has the response's shift."""
        return places.to_effects(self)
