"""The random effects as linear functions."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from henderson.design import Design, effect_names
from henderson.errors import InputError, listing
from henderson.inference.functions import Functions


def effects_of(design: Design, term: str | None) -> Functions:
    """Every random effect, or those of one term."""
    terms = [each.name for each in design.terms]
    if not terms or (term is not None and term not in terms):
        named = "" if term is None else f" {term!r}"
        raise InputError(f"The model has no random term{named}. Its terms are {listing(terms) or 'none'}.")
    ends = np.cumsum([0, *(len(each.effects) for each in design.terms)])
    own = slice(None) if term is None else slice(*ends[terms.index(term) :][:2])
    L = sparse.eye_array(ends[-1], format="csr")[own]
    shape = L.shape[0], design.X.shape[1]
    K = sparse.csr_array(shape) if sparse.issparse(design.X) else np.broadcast_to(0.0, shape)
    return Functions(effect_names(design)[own], K, L)
