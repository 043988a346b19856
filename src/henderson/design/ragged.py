"""Items that each belong to one of m owners, such as the rows or the groups of m data sets."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Ragged(NamedTuple):
    """Each item has an `owner`, and its `place` among that one's items.

    `order` lists the items owner by owner, where each has its `counts` from its `starts` on.
    """

    owner: np.ndarray
    place: np.ndarray
    order: np.ndarray
    starts: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, owner: np.ndarray, m: int) -> Ragged:
        """From the number of each item's owner."""
        owner = owner.astype(np.intp)
        order, counts = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=m)
        starts, place = np.cumsum(counts) - counts, np.empty(len(owner), np.intp)
        place[order] = np.arange(len(owner)) - starts[owner[order]]
        return cls(owner, place, order, starts, counts)

    def grouped(self, group: np.ndarray) -> Ragged:
        """The same for the groups that the items are in. No group has items of two owners."""
        owner = np.zeros(group.max() + 1, np.intp)
        owner[group] = self.owner
        return Ragged.of(owner, len(self.counts))

    def members(self, j: int) -> np.ndarray:
        """The items of one owner."""
        return self.order[self.starts[j] : self.starts[j] + self.counts[j]]

    def padded(self, owners: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The items of some owners that have any, (owners, size), and which are no repeats of the last."""
        slots, counts = np.arange(size), self.counts[owners, None]
        return self.order[self.starts[owners, None] + np.minimum(slots, counts - 1)], slots < counts
