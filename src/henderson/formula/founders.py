"""Parents without a row that are likelier slips than founders. Each would change the relationships."""

from __future__ import annotations

import re
import unicodedata

import numpy as np
import pandas as pd

from henderson.design.labels import number_in
from henderson.errors import InputError, listing, warn

# What other programs write for an unknown parent or a genetic group: signs, a negative number, a word,
# or the error of a spreadsheet.
_CODE = re.compile(r"\W+|-[0-9.]+|-?inf|n/?a|nan|null|none|missing|unk(nown)?|#[a-z/0]+[!?]", re.IGNORECASE)
# Leading zeros, signs and spaces. A minus stays, as does what parts digits: "1-12" is not "11-2".
_TRIMMINGS = re.compile(r"(?<![0-9])(?!^-[0-9])[\W_]+|[\W_]+(?![0-9])|^0+(?=[0-9])")


def check_founders(listed: pd.Index, founders: pd.Index, parents: np.ndarray) -> None:
    """The `listed` individuals have rows. `parents` (2, L) numbers those, and then the `founders`."""
    if not len(founders):
        return
    offspring = np.bincount(parents[parents >= 0], minlength=parents.shape[1])
    _refuse_codes(founders[offspring[len(listed) :] > 1])
    if listed.dtype.kind not in "iuf" or founders.dtype.kind not in "iuf":
        _warn_of_lookalikes(listed, founders)
    if offspring[: len(listed)].any() and all(map(_is_number, listed)):
        _warn_of_words(founders)


def _is_number(label: object) -> bool:
    return number_in(str(label)) is not None


def _plain(label: object) -> str:
    return _TRIMMINGS.sub("", unicodedata.normalize("NFKC", str(label)).casefold())


def _refuse_codes(founders: pd.Index) -> None:
    """Taken as a founder, a code for an unknown parent would make siblings of all who have it."""
    if codes := [label for label in founders if _CODE.fullmatch(str(label).strip())]:
        raise InputError(
            f"The parent {listing(codes)} has no row in the pedigree, and looks like a code for an unknown "
            "one. Write those as 0 or leave them empty. If it is an individual, give it a row."
        )


def _warn_of_lookalikes(listed: pd.Index, founders: pd.Index) -> None:
    spelt = {_plain(label): label for label in listed.tolist()}
    twins = {label: spelt.setdefault(_plain(label), label) for label in founders.tolist()}
    if slips := [label for label, twin in twins.items() if twin != label]:
        warn(
            f"The parent {listing(slips)} has no row in the pedigree, and is taken as a founder, though "
            f"{listing(twins[label] for label in slips)} is spelt almost the same. If they are one, mend "
            "the pedigree. If not, give the parent a row."
        )


def _warn_of_words(founders: pd.Index) -> None:
    if words := [label for label in founders if not _is_number(label)]:
        warn(
            f"The individuals of the pedigree are numbers, but the parent {listing(words)} is not. It is "
            "taken as a founder. If that is right, give it a row."
        )
