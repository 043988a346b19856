"""The text of a model → its response, fixed terms, offsets, random terms and structures. No data yet."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from henderson.design import limits
from henderson.errors import InputError
from henderson.formula import hints, syntax
from henderson.formula.syntax import Atom, Interaction, call, operands, outline, summands


@dataclass(frozen=True)
class Part:
    """`family(columns, by=strata, **options)`. `intercept` is None unless a 0 or a 1 is written.

    A `bare` part is lme4's `(columns | group)`, which names no family. A `rowwise` part of a residual gives
    each row a variance from its covariates; it may be `scaling` the correlations of the other factors.
    """

    family: str
    columns: tuple[Interaction, ...] = ()
    intercept: bool | None = None
    by: Interaction = ()
    options: tuple[tuple[str, object], ...] = ()
    bare: bool = False
    rowwise: bool = False
    scaling: bool = False


@dataclass(frozen=True)
class Combination:
    """A sum ("+") or a Kronecker product ("*") of structures."""

    operator: str
    parts: tuple[Part | Combination, ...]


NUGGET = Part("nugget")


class Shared(tuple[Atom, ...]):
    """The group `shared(a, b)`: columns that name levels of one set, each in a role of its own."""


@dataclass(frozen=True)
class Random:
    """A structure within each level of `group`. Without a group there is one field."""

    text: str
    structure: Part | Combination
    group: Interaction

    @property
    def atoms(self) -> list[Atom]:
        """Everything that it reads from the data."""
        used = [term for part in leaves(self.structure) for term in (*part.columns, part.by)]
        return [atom for term in (*used, self.group) for atom in term]


@dataclass(frozen=True)
class Formula:
    """response ~ fixed + offsets + random. A model to simulate from needs no response."""

    response: Atom | None
    fixed: tuple[Interaction, ...]
    offsets: tuple[Atom, ...]
    random: tuple[Random, ...]


def leaves(structure: Part | Combination) -> Iterator[Part]:
    """The parts of a structure, as written."""
    if isinstance(structure, Part):
        yield structure
    else:
        for part in structure.parts:
            yield from leaves(part)


@lru_cache(maxsize=256)
def parse_formula(text: str, families: frozenset[str], variances: frozenset[str] = frozenset()) -> Formula:
    """`families` are the names of the covariance structures, and some of them functions of `variances`."""
    limits.check("The length of the formula", len(text), limits.FORMULA_LENGTH)
    hints.refuse_r_syntax(text)
    sides = operands(text, "~")
    if len(sides) != 2 or not sides[1]:
        raise InputError(f"A formula has the form 'response ~ terms', not {text!r}.")
    if re.search(r"[-+*/:^]", outline(sides[0])):
        raise InputError(f"The response is one column. For arithmetic write I({sides[0]}).")
    response = syntax.atom(sides[0]) if sides[0] else None
    fixed, offsets, random = [], [], []
    for added, piece in summands(sides[1]):
        name, inner = call(piece) or (None, "")
        if name == "offset":
            offsets.append(_offset(inner))
        elif _is_structure(piece, families):
            structure, groups = _composition(piece, families, variances)
            if misplaced := {part.family for part in leaves(structure)} & variances:
                raise InputError(
                    f"{min(misplaced)}() is a variance function of the errors, and no random term. "
                    f"Write it as residual={piece!r}."
                )
            random += [Random(piece, structure, group) for group in groups or [()]]
        elif name == "" and "|" in outline(inner):
            random += _bar_terms(piece, inner)
        else:
            fixed.append((added, piece))
            continue
        if not added:
            raise InputError(f"{piece} can be added to a formula, but not subtracted.")
    terms = syntax.expand(fixed, intercept=True)
    if response is not None and (response,) in terms:
        raise InputError(f"The response {response.name!r} is also on the right of the formula.")
    return Formula(response, terms, tuple(dict.fromkeys(offsets)), tuple(random))


@lru_cache(maxsize=256)
def parse_residual(text: str, families: frozenset[str], variances: frozenset[str] = frozenset()) -> Random:
    """As in nlme, the blocks of `a/b` are the innermost groups. Functions of `variances` need no group."""
    limits.check("The length of the residual structure", len(text), limits.FORMULA_LENGTH)
    hints.refuse_r_syntax(text)
    structure, groups = _composition(text.strip(), families, variances)
    if any(isinstance(group, Shared) or not set(group) <= set(groups[-1]) for group in groups):
        raise InputError(f"A residual structure has one grouping, such as g or a:b; {text!r} has several.")
    return Random(text, structure, groups[-1] if groups else ())


def with_offsets_apart(text: str) -> str:
    """The formula in which each repetition of an offset is a term of its own, and so counts again."""
    right = operands(text, "~")[-1]
    seen: set[Atom] = set()
    more: list[str] = []
    for name, inner in filter(None, (call(piece) for _, piece in summands(right))):
        if name == "offset":
            if _offset(inner) in seen:
                more.append(f" + offset(({inner}){' * 1' * (len(more) + 1)})")
            seen.add(_offset(inner))
    return text + "".join(more)


def _offset(text: str) -> Atom:
    return syntax.atom(text if re.fullmatch(r"[^\W\d][\w.]*|`_+`", outline(text)) else f"I({text})")


def _bar(text: str) -> tuple[str, tuple[Interaction, ...]]:
    """The left of `left | groups`, and the groups: `a/b` gives a and a:b."""
    left, *right = operands(text, r"\|")
    if not right:
        return left, ()
    if len(right) > 1 or not left or not right[0]:
        raise InputError(f"Cannot read {text!r}: write 'columns | group', with one bar.")
    name, inner = call(right[0]) or (None, "")
    if name == "shared":
        roles = Shared(map(syntax.atom, operands(inner, ",")))
        if len(set(roles)) < max(len(roles), 2):
            raise InputError(f"{right[0]} needs two or more different columns, as in shared(id, dam).")
        return left, (roles,)
    groups = syntax.expand(summands(right[0]), intercept=False)
    if not groups or () in groups:
        raise InputError(f"The right of the bar in {text!r} must name a grouping column.")
    return left, groups


def _bar_terms(text: str, inner: str) -> list[Random]:
    sides = operands(inner, r"\|\|")
    left, groups = _bar("|".join(sides))
    part = _columns("diag" if len(sides) > 1 else "us", left)
    return [Random(text, replace(part, bare=True), group) for group in groups]


def _columns(family: str, text: str) -> Part:
    pieces = summands(text)
    terms = syntax.expand(pieces, intercept=True)
    if not terms:
        raise InputError(f"{text!r} leaves a random term without columns.")
    written = any(piece in ("0", "1") for _, piece in pieces)
    return Part(family, tuple(term for term in terms if term), (() in terms) if written else None)


def _is_structure(text: str, families: frozenset[str]) -> bool:
    for piece in operands(operands(text, r"\|")[0], r"[+*]"):
        name, inner = call(piece) or ("I", "")
        if name == "":
            found = _is_structure(inner, families)
        elif "|" in outline(inner):
            # Within I(), C() and NumPy's functions a bar is Python's "or".
            found = name not in ("I", "C") and "." not in name
        else:
            # Without a bar cs() is formulaic's cubic spline.
            found = name in families and (name != "cs" or (piece != text and "," not in outline(inner)))
        if found:
            return True
    return False


def _composition(
    text: str, families: frozenset[str], variances: frozenset[str]
) -> tuple[Part | Combination, tuple[Interaction, ...]]:
    """A structure and its groups, which stand in each of its parts or once after all of them."""
    body, outer = _bar(text)
    terms = [operands(term, r"\*") for term in operands(body, r"\+")]
    found = [[_part(piece, families, variances) for piece in term] for term in terms]
    inner = {
        groups for product in found for part, groups in product if groups or _needs_group(part, variances)
    }
    if len(inner) > 1 or (outer and inner - {()}):
        raise InputError(
            f"The parts of {text!r} must share one group. Write it in each part, or once at the end: "
            "(ar1(row) * ar1(col) | block)."
        )
    structure = _join("+", [_join("*", [part for part, _ in product]) for product in found])
    return structure, outer or next(iter(inner), ())


def _needs_group(structure: Part | Combination, variances: frozenset[str]) -> bool:
    return any(part != NUGGET and part.family not in variances for part in leaves(structure))


def _join(operator: str, parts: list[Part | Combination]) -> Part | Combination:
    return parts[0] if len(parts) == 1 else Combination(operator, tuple(parts))


def _part(
    text: str, families: frozenset[str], variances: frozenset[str]
) -> tuple[Part | Combination, tuple[Interaction, ...]]:
    if text == "nugget":
        return NUGGET, ()
    found = call(text)
    if not found:
        raise InputError(f"Cannot read {text!r} as a covariance structure, such as ar1(visit | subject).")
    name, inner = found
    if not name:
        return _composition(inner, families, variances)
    if name not in families:
        raise hints.unknown_structure(name, families)
    first, *arguments = operands(inner, ",")
    left, groups = _bar(first)
    options: dict[str, Any] = {}
    for argument in arguments:
        match = re.fullmatch(r"(\w+)\s*=\s*(.+)", argument, re.DOTALL)
        if not match or match[1] in options:
            raise InputError(f"Cannot read {argument!r} in {text}: give each option once, as name=value.")
        options[match[1]] = _strata(match[2]) if match[1] == "by" else _literal(match[2])
    by = options.pop("by", ())
    return replace(_columns(name, left), by=by, options=tuple(options.items())), groups


def _strata(text: str) -> Interaction:
    return tuple(syntax.atom(piece) for piece in operands(text, ":"))


def _literal(text: str) -> float | str:
    try:
        values = [ast.literal_eval(piece) for piece in operands(text, "/")]
        value = values[0] / values[1] if len(values) == 2 else ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, ArithmeticError, RecursionError, MemoryError):
        value = None
    if not isinstance(value, int | float | str):
        raise InputError(f"The value of an option is a number or a quoted text, not {text!r}.")
    return value
