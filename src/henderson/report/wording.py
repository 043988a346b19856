"""What the summary calls the parameters whose own names, such as `var`, would be taken for something else."""

from __future__ import annotations

import re
from collections.abc import Sequence
from enum import Flag, auto

import numpy as np

from henderson.cov.arma import Arma
from henderson.cov.base import Axis, Structure
from henderson.cov.compose import Composition, Nugget, Pinned, Product
from henderson.cov.factor import FactorAnalytic
from henderson.cov.linear import CompoundSymmetry, Toeplitz
from henderson.cov.scales import Reduced
from henderson.cov.serial import Autoregressive
from henderson.cov.spatial import Isotropic

# With their variance at 1, these are correlation matrices.
_UNIT_DIAGONAL = Arma | Autoregressive | Isotropic | Toeplitz | Nugget


class Role(Flag):
    """A parameter is `SPECIFIC` beside a shared part, and a `RATIO` or a `SCALE` in a factor of a product.

    A `CUSTOM` one has the name that its maker chose.
    """

    SPECIFIC = auto()
    RATIO = auto()
    SCALE = auto()
    CUSTOM = auto()


def roles(structure: Structure) -> list[Role]:
    """One for each parameter."""
    if isinstance(structure, Reduced):
        whole = roles(structure.structure)
        relative = np.any([trade.scale.powers for trade in structure.trades], axis=0)
        return [whole[i] | Role.RATIO if relative[i] else whole[i] for i in structure.free]
    if isinstance(structure, Pinned):
        return [role | Role.RATIO for role in roles(structure.structure)[1:]]
    if isinstance(structure, Composition):
        factors = structure.parts[1:] if isinstance(structure, Product) else ()
        plain = all(isinstance(factor, _UNIT_DIAGONAL) for factor in factors)
        plain = plain and (not factors or structure.parts[0].scaled)
        return [role if plain else role | Role.SCALE for part in structure.owners for role in roles(part)]
    if isinstance(structure, FactorAnalytic | CompoundSymmetry):
        return [Role.SPECIFIC] * structure.count
    return [Role(0) if structure.scaled else Role.CUSTOM] * structure.count


def shown_names(structure: Structure, axes: Sequence[Axis]) -> list[str]:
    """The names of the parameters, with their first word changed to say what they are."""
    return [
        _shown(p.name, role) for p, role in zip(structure.parameters(axes), roles(structure), strict=True)
    ]


def renamed_kinds(structure: Structure, axes: Sequence[Axis]) -> set[str]:
    """What the parameters named `var` are called instead, such as "ratio"."""
    pairs = zip(structure.parameters(axes), roles(structure), strict=True)
    return {_shown("var", role) for p, role in pairs if p.name.startswith("var")} - {"var"}


def _shown(name: str, role: Role) -> str:
    found = re.match(r"(var|cov|loading)\b", name)
    if not found or Role.CUSTOM in role:
        return name
    word, rest = found[0], name[found.end() :]
    kind = "ratio" if Role.RATIO in role else "scale" if Role.SCALE in role else ""
    if word != "var":
        return f"{word} {kind}".strip() + rest
    return f"specific {kind or 'variance'}{rest}" if Role.SPECIFIC in role else f"{kind or word}{rest}"
