"""Where the entries of the sparse solver are: the index arrays that its elimination is given.

A *node* is a level of a term with its effects, or one column of a wide factor of X. All nodes have D slots.
Vectors run over all c columns and one more, which stays 0 and stands for every empty slot.

The *cells* are the blocks of the cross-products that the rounds read: one for each eliminated node, and
then one for each of its *links*. All else is in the dense *rest* of r columns. The last m of them are the
*dense columns*: the columns of X that are not nodes.
"""

from __future__ import annotations

from typing import NamedTuple

from henderson.runtime.triplets import Numbers, Triplets

# The kinds of node: a fixed effect; padding, whose variance is 0; and from here on the blocks G of the terms.
FIXED, PADDING, FIRST_TERM = 0, 1, 2


class Nodes(NamedTuple):
    """The N eliminated nodes: their `columns` (D, N), their `kind`, and their `pivot` in Q."""

    columns: Numbers
    kind: Numbers
    pivot: Numbers


class Links(NamedTuple):
    """The E links of a `node` to those left at its turn, which have `columns` (D, E) and a `kind`.

    `ratio` is the link's entry in Q over the node's pivot. `rest` (D, E) has the other end's columns in the
    rest, if it is there.
    """

    node: Numbers
    columns: Numbers
    kind: Numbers
    ratio: Numbers
    rest: Numbers


class LinkPairs(NamedTuple):
    """Two links of one node, `left` and `right`. Its elimination changes the `cell` between their ends."""

    left: Numbers
    right: Numbers
    cell: Numbers | None = None


class Rest(NamedTuple):
    """Its `columns` (r,) among all c, the `levels` that it has of each term, and what is left of `Q`.

    `whole` (r,) marks the columns of the terms that cannot be taken apart.
    """

    columns: Numbers
    levels: tuple[Numbers, ...]
    whole: Numbers
    Q: Numbers


class Assembly(NamedTuple):
    """The maps from the flattened W of some rows to their cross-products in the `cells` and the `rest`.

    They give the rest as a matrix that is still to be added to its transpose. Unless rows are pooled, each
    value is the product of two of the rows' flattened entries: `factors` has their places, for both maps.
    """

    cells: Triplets
    rest: Triplets
    factors: tuple[Numbers, ...] = ()


class Sparsity(NamedTuple):
    """The links stand in steps of equal length, each within a round; `steps` (steps, 0) carries their number.

    The `inner` pairs change cells, and the `outer` ones the rest; each are (steps of their own, length).
    `Q` (c, c) is the precision between the levels, or I where a term has none, and 0 for X. `logdet` is
    log|`rest.Q`| without X.
    """

    nodes: Nodes
    links: Links
    steps: Numbers
    inner: LinkPairs
    outer: LinkPairs
    rest: Rest
    assembly: Assembly
    Q: Triplets
    logdet: Numbers
