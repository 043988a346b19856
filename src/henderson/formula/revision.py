"""A formula in which a dot stands for the same side of an earlier one, as in R's `update`."""

from __future__ import annotations

import re
from collections.abc import Hashable

from henderson.errors import InputError, listing
from henderson.formula import syntax
from henderson.formula.parse import Random, parse_formula
from henderson.formula.syntax import Atom, Interaction, operands, outline, summands
from henderson.formula.terms import term_groups

# A quotation, or a dot that is no part of a name or a number.
_DOT = re.compile(r"""(`[^`]*`|'[^']*'|"[^"]*")|(?<![\w.)\]])\.(?![\w.])""")


def _with_dots_as(meaning: str, text: str) -> str:
    return _DOT.sub(lambda found: found[1] or meaning, text)


def _written_atom(atom: Atom) -> str:
    if atom.code is None:
        return atom.name if re.fullmatch(r"[^\W\d][\w.]*", atom.name) else f"`{atom.name}`"
    return atom.code if re.fullmatch(r"[^\W\d][\w.]*\(_*\)", outline(atom.code)) else f"{{{atom.code}}}"


def _written(terms: tuple[Interaction, ...]) -> list[str]:
    """All but the intercept."""
    return [":".join(map(_written_atom, term)) for term in terms if term]


def _not_in(piece: str, present: list[str]) -> InputError:
    return InputError(f"{piece} cannot be taken out of the formula, which has {listing(present) or 'none'}.")


class _RightSide:
    """The `fixed` pieces, each with whether it is added; and the `others`: random terms and offsets."""

    def __init__(self, families: frozenset[str]) -> None:
        self._families = families
        self.fixed: list[tuple[bool, str]] = []
        self.others: list[str] = []

    @property
    def terms(self) -> tuple[Interaction, ...]:
        """The fixed terms."""
        return syntax.expand(self.fixed, intercept=True)

    def _meaning(self, piece: str) -> tuple[Hashable, ...]:
        """What a random term or an offset says, however it is spaced. It is empty for a fixed piece."""
        parsed = parse_formula(f"~ {piece}", self._families)
        return (*((random.structure, random.group) for random in parsed.random), *parsed.offsets)

    def add(self, piece: str) -> None:
        """One more summand."""
        if meaning := self._meaning(piece):
            is_offset = isinstance(meaning[0], Atom)
            if not (is_offset and meaning in map(self._meaning, self.others)):
                self.others.append(piece)
        else:
            self.fixed.append((True, piece))

    def remove(self, piece: str) -> None:
        """Take out a summand. One that is not there is most likely misspelt, and is refused."""
        if meaning := self._meaning(piece):
            alike = [i for i, other in enumerate(self.others) if self._meaning(other) == meaning]
            if not alike:
                raise _not_in(piece, self.others)
            del self.others[alike[-1]]
            return
        before = self.terms
        self.fixed.append((False, piece))
        if self.terms == before and piece not in ("0", "1"):
            raise _not_in(piece, _written(before))

    def text(self) -> str:
        """With the fixed terms expanded."""
        fixed = _written(self.terms)
        intercept = ["0"] if () not in self.terms else [] if fixed else ["1"]
        return " + ".join([*intercept, *fixed, *self.others])


def _revised_right(old: str, new: str, families: frozenset[str]) -> str:
    side = _RightSide(families)
    for added, piece in summands(old):
        if added:
            side.add(piece)
        else:
            side.fixed.append((False, piece))
    dot = f"({' + '.join(_written(side.terms)) or '1'})"
    side.fixed = [(() in side.terms, "1")]
    for added, piece in summands(new):
        if piece == "." and added and dot == "(1)":
            continue
        (side.add if added else side.remove)(_with_dots_as(dot, piece))
    return side.text()


def revised(old: str, new: str, families: frozenset[str]) -> str:
    """`new` written out. `families` are the names of the covariance structures.

    On the right a dot stands for the fixed terms, and brings the random terms and the offsets with it.
    A left side that is missing is the old one.
    """
    old_left, old_right = operands(old, "~")
    sides = operands(new, "~")
    if len(sides) != 2 or not sides[1]:
        raise InputError(f"A formula has the form 'response ~ terms' or '. ~ . + term', not {new!r}.")
    left, right = sides
    if right == ".":
        right = old_right
    elif _with_dots_as("", right) != right:
        right = _revised_right(old_right, right, families)
    return f"{_with_dots_as(old_left, left or '.')} ~ {right}"


def heirs(before: tuple[Random, ...], after: tuple[Random, ...]) -> dict[str, str]:
    """The new name of each old term that stays: as it was written, or as the only one of its grouping."""
    old = dict(zip(term_groups(before), before, strict=True))
    new = dict(zip(term_groups(after), after, strict=True))
    found: dict[str, str] = {}
    for name, term in old.items():
        grouped = [heir for heir, other in new.items() if other.group == term.group]
        alone = len(grouped) == 1 and sum(other.group == term.group for other in before) == 1
        for heir in grouped:
            if heir not in found.values() and (alone or new[heir].structure == term.structure):
                found.setdefault(name, heir)
    return found
