"""`Fit.update`: the arguments of a fit, with the user's changes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol, Self, cast

from henderson.cov import Custom
from henderson.cov.catalogue import catalogue
from henderson.design import Design
from henderson.errors import InputError, listing, suggestion, warn
from henderson.estimation.problem import Problem
from henderson.formula import revision
from henderson.formula.coding import CodedDesign
from henderson.formula.kernels import as_argument
from henderson.formula.parse import parse_formula
from henderson.formula.terms import term_groups

OF_THE_MODEL = ("residual", "weights", "known_variance", "kernels", "covariances", "offset", "solver")
OF_THE_FIT = ("method", "information", "algorithm", "start", "fixed", "device", "penalty", "starts")


class Fittable(Protocol):
    """What is needed of `Model`, which imports the results and so cannot be imported here."""

    parameter_names: tuple[str, ...]

    @classmethod
    def from_formula(cls, formula: str, data: object, **arguments: object) -> Self:
        """The model of a formula."""

    def fit(self, **options: object) -> object:
        """Its fit."""


def _mapping(changes: Mapping[str, object], argument: str) -> Mapping[str, object]:
    given = {} if changes.get(argument) is None else changes[argument]
    if not isinstance(given, Mapping):
        raise InputError(f"`{argument}` must be a dict, not {type(given).__name__}.")
    return given


class _Change:
    """From a `design` to the changed model. `heirs` has the new name of each old term that stays."""

    def __init__(self, design: CodedDesign, formula: str | None, changes: Mapping[str, object]) -> None:
        self._design, self._changes = design, changes
        self._covariances = {**design.source.covariances, **_mapping(changes, "covariances")}
        families = frozenset(catalogue(cast(Mapping[str, Custom], self._covariances))) - {"nugget"}
        old = cast(str, design.formula)
        self._formula = old if formula is None else revision.revised(old, formula, families)
        before, after = (parse_formula(text, families).random for text in (old, self._formula))
        self._groups_before, self._groups_after = term_groups(before), term_groups(after)
        self.heirs = revision.heirs(before, after)

    def _kernels(self) -> dict[str, object]:
        if self._changes.get("kernels", {}) is None:
            return {}
        terms = self._design.terms
        kernels = {self.heirs[term.name]: as_argument(term) for term in terms if term.name in self.heirs}
        related = {self._groups_before[term.name] for term in terms if term.kernel is not None}
        given = _mapping(self._changes, "kernels")
        for name, group in self._groups_after.items():
            if group in related and name not in kernels and name not in given:
                raise InputError(f"{group!r} has a kernel. Give kernels[{name!r}] too: a matrix, or None.")
        return {**dict.fromkeys(self._groups_after), **kernels, **given}

    def model(self, like: Fittable, data: object, solver: str) -> Fittable:
        """On other `data`, or on the columns that the design has kept."""
        source = self._design.source
        for name, value in source.arguments.items():
            if data is not None and not isinstance(value, str) and name not in self._changes:
                raise InputError(f"The fit took {name} as an array. Give {name}= again for these data.")
        arguments = {"residual": self._design.residual_formula, "solver": solver, **source.arguments}
        arguments |= {name: self._changes[name] for name in OF_THE_MODEL if name in self._changes}
        arguments |= {"kernels": self._kernels(), "covariances": self._covariances}
        try:
            return like.from_formula(self._formula, source.frame() if data is None else data, **arguments)
        except InputError as error:
            if data is not None or not str(error).startswith("The data have no column"):
                raise
            raise InputError(
                f"{error} A fit keeps only the columns that it reads: for another, give data=."
            ) from None


def _carried(
    design: Design, values: Mapping[int, float], heirs: Mapping[str, str], model: Fittable
) -> tuple[dict[str, float], list[str]]:
    """The `values` of parameters under their new names, and those that are lost though their term stays."""
    if design.mapping is not None:
        return {design.parameter_names[i]: value for i, value in values.items()}, []
    carried, lost = {}, []
    for component in (each for each in design.components if each.name in heirs):
        for i in (i for i in values if component.theta.start <= i < component.theta.stop):
            name = f"{heirs[component.name]}.{design.parameters[i].name}"
            if name in model.parameter_names:
                carried[name] = values[i]
            else:
                lost.append(design.parameter_names[i])
    return carried, lost


def refit(
    model: Fittable, problem: Problem, formula: str | None, data: object, changes: Mapping[str, object]
) -> object:
    """The fit of the `problem`, which is that of the `model`, with some arguments changed."""
    if unknown := changes.keys() - {*OF_THE_MODEL, *OF_THE_FIT}:
        name = min(unknown)
        raise InputError(f"update has no option {name!r}.{suggestion(name, OF_THE_MODEL + OF_THE_FIT)}")
    if not isinstance(formula, str | None):
        raise InputError(f"The formula must be text, such as '. ~ . + x', not {type(formula).__name__}.")
    design = problem.design
    heirs = {component.name: component.name for component in design.components}
    if formula is not None or data is not None or changes.keys() & OF_THE_MODEL:
        options_only = f"update can change only {', '.join(OF_THE_FIT)}"
        if problem.systems.origin is not None:
            raise InputError(
                f"The numbers of this model were replaced, so {options_only}. "
                "Update the fit of the original model, and replace them again."
            )
        if design.mapping is not None:
            raise InputError(
                f"This model is reparametrized, so {options_only}. Make the new one, and reparametrize that."
            )
        if not isinstance(design, CodedDesign):
            raise InputError(f"Of a model of matrices, {options_only}. Make a new hd.Model.")
        change = _Change(design, formula, changes)
        model, heirs = (
            change.model(model, data, problem.systems.solver),
            {**change.heirs, "Residual": "Residual"},
        )
    start, _ = _carried(design, problem.start, heirs, model)
    fixed, lost = _carried(design, problem.fixed, heirs, model)
    if lost and "fixed" not in changes:
        warn(f"The fit held {listing(lost)}, which the new model does not have. Give fixed= to hold others.")
    options = {"method": problem.method, "information": problem.information, "start": start, "fixed": fixed}
    if (
        problem.penalty is not None
        and "penalty" not in changes
        and model.parameter_names != design.parameter_names
    ):
        raise InputError(
            "The fit has a penalty, and the new model has another θ. Give penalty= again, or None."
        )
    return model.fit(
        **options
        | {
            "device": problem.device,
            "starts": problem.starts,
            "penalty": problem.penalty and problem.penalty.fn.fn,
        }
        | {name: changes[name] for name in OF_THE_FIT if name in changes}
    )
