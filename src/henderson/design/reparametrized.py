"""A user's functions of all the parameters: another parametrization, and a penalty."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from henderson.cov.base import Structure
from henderson.cov.compose import Composition
from henderson.cov.custom.definition import Definition
from henderson.cov.custom.examination import examine, undefined
from henderson.cov.custom.mapped import Mapped
from henderson.cov.custom.recording import Recording
from henderson.cov.custom.structure import UserFunction
from henderson.cov.custom.tree import Bounds, ParameterTree
from henderson.design.arrays import Design
from henderson.errors import InputError
from henderson.runtime.compiled import Program


def reparametrized(design: Design, fn: Callable[[Any], Any], start: Any, bounds: Bounds = None) -> Design:
    """The design in the parameters φ, for θ = `fn`(φ)."""
    if not callable(fn):
        raise InputError(f"reparametrize needs a function of the new parameters, not a {type(fn).__name__}.")
    if design.mapping is not None or not design.parameters:
        cause = (
            "has no covariance parameters"
            if design.mapping is None
            else "is so already: compose the two functions"
        )
        raise InputError(f"The model cannot be reparametrized, as it {cause}.")
    names = design.parameter_names
    found = examine(
        "the parametrization", Definition(fn, ParameterTree.of(start, bounds, None, "phi"), outputs=names)
    )
    if found.value.shape != (len(names),):
        raise InputError(
            f"The parametrization returns the shape {found.value.shape}, and θ is {', '.join(names)}."
        )
    for name, p, value in zip(names, design.parameters, found.value, strict=True):
        if not (np.isfinite(value) and p.lower <= value <= p.upper):
            raise InputError(
                f"At its start, {found.recording.fn.tree}, the parametrization gives {name} the value "
                f"{value:g}. "
                f"It must be finite, and within [{p.lower:g}, {p.upper:g}]."
            )
    if fault := undefined(found):
        raise InputError(f"At its start, the parametrization {fault}.")
    return design.with_structures(
        [Mapped(found.recording, each.structure, each.theta.start) for each in design.components]
    )


def as_penalty(design: Design, fn: Callable[[Array], Any]) -> Recording:
    """A function of the design's θ that gives one number."""
    if not callable(fn) or not design.parameters:
        raise InputError("penalty must be a function of θ, for a model that has covariance parameters.")
    parameters = (
        replace(p, name=name) for p, name in zip(design.parameters, design.parameter_names, strict=True)
    )
    found = examine("the penalty", Definition(fn, ParameterTree(tuple(parameters))))
    if found.value.shape != ():
        raise InputError(f"The penalty returns the shape {found.value.shape}; it must be one number.")
    if fault := undefined(found):
        raise InputError(f"At the start of the search, the penalty {fault}.")
    return found.recording


@Program
def mapped(mapping: Recording, phi: Array) -> Array:
    """θ for each φ of (..., k)."""
    return jnp.vectorize(mapping, signature="(k)->(j)")(phi)


def by_name(design: Design, theta: np.ndarray) -> Any:
    """θ as `Fit.parameters` gives it."""
    if design.mapping is not None:
        return design.mapping.fn.tree.rebuilt(theta.copy())
    found: dict[str, Any] = {}
    for component in design.components:
        runs = list(pytree_runs(component.structure, component.theta.start))
        within = {i for run, _ in runs for i in range(run.start, run.stop)}
        for number, (run, tree) in enumerate(runs, 1):
            found[component.name if len(runs) == 1 else f"{component.name}[{number}]"] = tree.rebuilt(
                theta[run].copy()
            )
        others = (i for i in range(component.theta.start, component.theta.stop) if i not in within)
        found |= {design.parameter_names[i]: float(theta[i]) for i in others}
    return found


def pytree_runs(structure: Structure, first: int) -> Iterator[tuple[slice, ParameterTree]]:
    """The run of θ of each `Custom` with a pytree, in a structure whose own run begins at `first`."""
    if isinstance(structure, UserFunction) and (tree := structure.recording.fn.tree).skeleton is not None:
        yield slice(first, first + structure.count), tree
    elif isinstance(structure, Composition):
        for part in structure.owners:
            yield from pytree_runs(part, first)
            first += part.count
