"""The algebra of terms: `a * b - 1` → a, b, a:b. It is formulaic's, with a bound on every expansion."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from henderson.design import limits
from henderson.errors import InputError

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
# A quotation, or a keyword of Python that no expression can have, and that data often have as a column.
_KEYWORD = re.compile(r"""(`[^`]*`|'[^']*'|"[^"]*")|(?<![\w.])(yield|class|return)(?![\w.])""")


@dataclass(frozen=True)
class Atom:
    """A column's name or, with `code`, a Python expression such as `log(x)`."""

    name: str
    code: str | None = field(default=None, compare=False)


# An interaction of atoms. The empty one is the intercept.
Interaction = tuple[Atom, ...]


def written_name(atoms: Interaction) -> str:
    """Such as `a:b`."""
    return ":".join(atom.name for atom in atoms)


def outline(text: str) -> str:
    """`text` with the inside of every bracket and quotation blanked out, so that its top level shows."""
    shown: list[str] = []
    awaited: list[str] = []
    quote, escaped = "", False
    for char in text:
        hidden = bool(awaited or quote)
        if quote:
            if char == quote and not escaped:
                quote, hidden = "", bool(awaited)
            escaped = char == "\\" and quote != "`" and not escaped
        elif char in "`'\"":
            quote = char
        elif char in _CLOSERS:
            awaited.append(_CLOSERS[char])
            limits.check("The depth of the formula's brackets", len(awaited), limits.FORMULA_DEPTH)
        elif char in ")]}":
            if not awaited or awaited.pop() != char:
                raise InputError(f"The formula has an unmatched {char!r} in {text!r}.")
            hidden = bool(awaited)
        shown.append("_" if hidden else char)
    if quote or awaited:
        raise InputError(f"The formula lacks a closing {quote or awaited[-1]!r} in {text!r}.")
    return "".join(shown)


def split(text: str, operators: str) -> list[tuple[str, str]]:
    """The operands between the top-level matches of a pattern, each after the operator before it."""
    pieces, operator, start = [], "", 0
    for match in re.finditer(operators, outline(text)):
        pieces.append((operator, text[start : match.start()].strip()))
        operator, start = match.group(), match.end()
    return [*pieces, (operator, text[start:].strip())]


def operands(text: str, operators: str) -> list[str]:
    """`split` without the operators."""
    return [piece for _, piece in split(text, operators)]


def call(text: str) -> tuple[str, str] | None:
    """The name and the inside of `name(inside)`; plain brackets have the name ""."""
    match = re.fullmatch(r"([\w.]*)\(_*\)", outline(text))
    return (match[1], text[match.end(1) + 1 : -1].strip()) if match else None


def summands(text: str) -> list[tuple[bool, str]]:
    """The operands of a sum, each with whether it is added."""
    pieces = split(text, r"[+-][\s+-]*")
    if len(pieces) > 1 and not pieces[0][1]:
        pieces = pieces[1:]
    if not all(piece for _, piece in pieces):
        raise InputError(f"The formula lacks a term in {text!r}.")
    return [(signs.count("-") % 2 == 0, piece) for signs, piece in pieces]


def expand(pieces: Iterable[tuple[bool, str]], *, intercept: bool) -> tuple[Interaction, ...]:
    """The terms of a sum, by degree and then as written. `intercept` is the default that 0 and 1 change."""
    signed = [(not added, "1") if piece == "0" else (added, piece) for added, piece in pieces]
    return tuple(sorted(_sum([(intercept, "1"), *signed]), key=len))


def atom(text: str) -> Atom:
    """A column's name, in backticks or not, or a call, or code in braces."""
    shape = outline(text)
    if re.fullmatch(r"`_+`", shape):
        return Atom(text[1:-1])
    if re.fullmatch(r"[\w.]+", shape) and not re.fullmatch(r"[\d.]+", shape):
        return Atom(text)
    if re.fullmatch(r"[^\W\d][\w.]*\(_*\)(\.\w+|\(_*\)|\[_*\])*|\{_+\}", shape):
        from henderson.formula.expressions import standard_name

        text = _KEYWORD.sub(lambda found: found[1] or f"`{found[2]}`", text)
        return Atom(standard_name(text), text[1:-1].strip() if text[0] == "{" else text)
    if text == ".":
        raise InputError("A formula cannot take '.' for all the other columns. Name each of them.")
    if "|" in shape:
        raise InputError(f"Cannot read {text!r}: a random term stands in brackets of its own, as + (1 | g).")
    raise InputError(
        f"Cannot read {text!r} in the formula. Join terms with +, put arithmetic in I(...), "
        "and put a name with spaces or signs in `backticks`."
    )


def _distinct(terms: Iterable[Interaction]) -> list[Interaction]:
    first: dict[frozenset[Atom], Interaction] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def _cross(left: list[Interaction], right: list[Interaction]) -> list[Interaction]:
    _check_count(len(left) * len(right))
    terms = _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)
    limits.check("The order of an interaction", max(map(len, terms), default=0), limits.INTERACTION_ORDER)
    return terms


def _check_count(count: int) -> None:
    limits.check("The number of terms that the formula expands to", count, limits.FORMULA_TERMS)


def _sum(pieces: Iterable[tuple[bool, str]]) -> list[Interaction]:
    terms: dict[frozenset[Atom], Interaction] = {}
    expanded = 0
    for added, piece in pieces:
        for term in _product(piece):
            expanded += 1
            if added:
                terms.setdefault(frozenset(term), term)
            else:
                terms.pop(frozenset(term), None)
        _check_count(expanded)
    return list(terms.values())


def _product(text: str) -> list[Interaction]:
    (_, first), *rest = _operation(text, r"(?<!\*)\*(?!\*)|/")
    terms = _interaction(first)
    for operator, piece in rest:
        right = _interaction(piece)
        if operator == "*":
            terms = _distinct([*terms, *right, *_cross(terms, right)])
        else:
            terms = _distinct([*terms, *_cross([tuple(a for term in terms for a in term)], right)])
    return terms


def _interaction(text: str) -> list[Interaction]:
    terms: list[Interaction] = [()]
    for _, piece in _operation(text, ":"):
        terms = _cross(terms, _power(piece))
    return terms


def _power(text: str) -> list[Interaction]:
    base, *exponents = (piece for _, piece in _operation(text, r"\*\*|\^"))
    terms = factors = _operand(base)
    if not exponents:
        return terms
    if len(exponents) > 1 or not re.fullmatch(r"[1-9][0-9]{0,17}", exponents[0]):
        raise InputError(f"The power in {text!r} must be one positive whole number.")
    if len(factors) == 1:
        raise InputError(
            f"In a formula {text!r} is only {base!r}. For a power write I({base}**{exponents[0]})."
        )
    limits.check("The order of an interaction", int(exponents[0]), limits.INTERACTION_ORDER)
    for _ in range(int(exponents[0]) - 1):
        terms = _cross(terms, factors)
    return terms


def _operand(text: str) -> list[Interaction]:
    if text == "1":
        return [()]
    inner = call(text)
    if not inner or inner[0]:
        return [(atom(text),)]
    if "|" in outline(inner[1]):
        raise InputError(f"The random term {text} must be added to the formula on its own.")
    pieces = summands(inner[1])
    if (False, "1") in pieces or (True, "0") in pieces:
        raise InputError(f"Remove the intercept outside the brackets of {text!r}.")
    return _sum(pieces)


def _operation(text: str, operators: str) -> list[tuple[str, str]]:
    pieces = split(text, operators)
    if not all(piece for _, piece in pieces):
        raise InputError(f"An operator in {text!r} lacks a term on one side.")
    return pieces
