"""Who is near whom, as padded lists. Objects are the columns of a table of `Item`'s fields."""

from typing import NamedTuple

import torch
from torch import Tensor

from mppflow.energy.energy import Energy
from mppflow.energy.item import Item

RADIUS = Item._fields.index("radius")


class Reach(NamedTuple):
    radius: float  # the largest of any term
    largest_object: float  # its radius, or −∞ if no term asks what touches

    @classmethod
    def of(cls, energy: Energy) -> "Reach":
        social = [entry for entry in energy.terms if entry.term.objects > 1]
        radius = max((entry.radius for entry in social if not entry.term.touching), default=0.0)
        touching = any(entry.term.touching for entry in social)
        return cls(radius, energy.ranges.longest_diagonal / 2 if touching else -torch.inf)

    def links(self, one: Tensor, other: Tensor, slack: float = 1e-6) -> Tensor:
        """Which circles (3, …) are neighbours for some term. Shapes broadcast."""
        (x, y, radius), (other_x, other_y, other_radius) = one.unbind(), other.unbind()
        dx, dy = x - other_x, y - other_y
        limit: Tensor | float = self.radius + slack
        if self.largest_object > 0:
            limit = (radius + slack + other_radius).clamp(min=self.radius + slack)
        return dx * dx + dy * dy < limit * limit

    def hops(self, table: Tensor) -> tuple[float, float]:
        """The longest link from any new object to one in the table, and between two in it."""
        largest = min(float(table[RADIUS].max()), self.largest_object)
        return max(self.radius, largest + self.largest_object), max(self.radius, 2 * largest)


def circles(table: Tensor) -> Tensor:
    return torch.stack([table[0], table[1], table[RADIUS]])


def within(table: Tensor, centres: Tensor, distance: float) -> tuple[Tensor, Tensor]:
    """The objects in a square round each of `centres` (2, n), in the table's order.

    Gives padded indices (n, longest list), and which of them count.
    """
    count, across = table.shape[1], 2**31
    column, row = (table[:2] / distance).floor().long()
    buckets, order = (row * across + column).sort(stable=True)
    column, row = (centres / distance).floor().long()[..., None]
    middle = (row + torch.arange(-1, 2, device=table.device)) * across + column
    first, end = torch.searchsorted(buckets, middle - 1), torch.searchsorted(buckets, middle + 2)
    places = first[..., None] + torch.arange(int((end - first).max()) + 1, device=table.device)
    index = order[places.clamp(max=count - 1)].flatten(1)
    is_near = (table[:2, index] - centres[..., None]).abs().amax(0) < distance
    is_near &= (places < end[..., None]).flatten(1)
    index = index.masked_fill(~is_near, count).sort(1).values[:, : int(is_near.sum(1).max()) + 1]
    return index.clamp(max=count - 1), index < count


class Room:
    """How long lists of neighbours may be.

    Without a size they are as long as needed, at the price of reading that length back from the
    device. With one nothing is read, and the work must be done again if `grows()` says so.
    """

    def __init__(self, size: int | None = None) -> None:
        self.size = size
        self._needed: Tensor | None = None

    def listed(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Where `mask` is true along its last axis: padded places, and which of them count."""
        counts = mask.cumsum(-1)
        needed = counts[..., -1].amax()
        self._needed = needed if self._needed is None else needed.maximum(self._needed)
        ranks = torch.arange(1, 1 + (self.size or int(needed) or 1), device=mask.device)
        places = torch.searchsorted(counts, ranks.expand(*mask.shape[:-1], -1).contiguous())
        return places.clamp(max=mask.shape[-1] - 1), places < mask.shape[-1]

    def grows(self) -> bool:
        if self.size is None or self._needed is None or (needed := int(self._needed)) <= self.size:
            return False
        self.size = needed * 3 // 2
        return True
