"""The arguments `start` and `fixed`, checked and turned into values by parameter number."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from henderson.cov.scales import Reduced
from henderson.design import Component, Design
from henderson.errors import InputError, suggestion
from henderson.runtime.concrete import check_values, is_traced


def by_number(design: Design, argument: str, values: Any) -> dict[int, float]:
    """From {name: value}, or from a whole θ.

    Either may include the scales that a product holds at 1. Their values are moved to the scales it keeps.
    A value that is traced stays so, and is not checked.
    """
    names = design.parameter_names
    if values is None:
        return {}
    if isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex):
        values = values.to_dict()
    if not isinstance(values, Mapping):
        shape = (len(values),) if isinstance(values, list | tuple) and is_traced(values) else np.shape(values)
        whole = names if shape == (len(names),) else _with_aliased_scales(design)
        if shape != (len(whole),):
            raise InputError(f"{argument} needs {{name: value}}, or a value for each of {', '.join(names)}.")
        values = dict(zip(whole, values, strict=True))
    values, multipliers = _without_aliased_scales(design, argument, values)
    numbers = {}
    for name, value in values.items():
        if name not in names:
            hint = suggestion(str(name), list(names)) or f" The parameters are {', '.join(names)}."
            raise InputError(f"{argument} names {name!r}, which is not a parameter.{hint}")
        parameter = design.parameters[names.index(name)]
        number = _number(argument, name, value)
        if not is_traced(number) and not (
            np.isfinite(number) and parameter.lower <= number <= parameter.upper
        ):
            raise InputError(
                f"{argument} gives {name} the value {number:g}, "
                f"outside [{parameter.lower:g}, {parameter.upper:g}]."
            )
        numbers[names.index(name)] = number * float(multipliers[names.index(name)])
    return _with_covariances(design, numbers) if argument == "fixed" else numbers


def _number(argument: str, name: str, value: Any) -> Any:
    if is_traced(value) and np.shape(value) == ():
        return value
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{argument} gives {name} the value {value!r}, which is not a number.") from None


def all_names(component: Component) -> list[str]:
    """The names of a component's parameters, with its aliased scales among them."""
    structure = component.structure
    whole = structure.structure if isinstance(structure, Reduced) else structure
    return [f"{component.name}.{p.name}" for p in whole.parameters(component.axes)]


def _with_aliased_scales(design: Design) -> tuple[str, ...]:
    return tuple(name for component in design.components for name in all_names(component))


def _without_aliased_scales(
    design: Design, argument: str, values: Mapping[str, Any]
) -> tuple[dict[str, Any], np.ndarray]:
    """The other values, and for each parameter the multiplier that makes up for those taken out, (k,)."""
    others, multipliers = dict(values), np.ones(len(design.parameters))
    for component in design.components:
        if not isinstance(component.structure, Reduced):
            continue
        names = all_names(component)
        aliased = [names[i] for i in component.structure.ones]
        check_values(**{f"The value of {name} in {argument}": others.get(name) for name in aliased})
        scales = [_number(argument, name, others.pop(name, 1.0)) for name in aliased]
        for name, scale in zip(aliased, scales, strict=True):
            if not 0 < scale < np.inf:
                raise InputError(
                    f"{argument} gives {name} the value {scale:g}. Another part of the product carries that "
                    "scale, so it must be positive, and is best left out."
                )
        multipliers[component.theta] = component.structure.multipliers(np.array(scales))
    return others, multipliers


def _with_covariances(design: Design, fixed: dict[int, float]) -> dict[int, float]:
    """A variance that is held at 0 holds its covariances at 0."""
    implied: dict[int, float] = {}
    zeros = {i for i, value in fixed.items() if not is_traced(value) and value == 0}
    for component in design.components:
        for offset, size in component.structure.cones:
            pairs = dict(enumerate(zip(*np.tril_indices(size), strict=True), component.theta.start + offset))
            zero = {row for i, (row, column) in pairs.items() if row == column and i in zeros}
            implied |= {i: 0.0 for i, pair in pairs.items() if zero.intersection(pair)}
    return implied | fixed


def unmixed_terms(design: Design, start: Mapping[int, float], fixed: Mapping[int, float]) -> frozenset[int]:
    """The terms that must be estimated in the user's own θ: those that are held, or started only in part."""
    terms = set()
    for i, component in enumerate(design.components[: len(design.terms)]):
        own = set(range(component.theta.start, component.theta.stop))
        if len(own) > 1 and (own & set(fixed) or own & set(start) not in (own, set())):
            terms.add(i)
    return frozenset(terms)
