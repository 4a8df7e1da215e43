"""Boxes of longitude and latitude."""

from typing import Any, NamedTuple


class Box(NamedTuple):
    """West lies beyond east in a box that crosses the antimeridian."""

    west: float
    south: float
    east: float
    north: float

    @classmethod
    def checked(cls, west: float, south: float, east: float, north: float) -> "Box":
        if not (abs(west) <= 180 and abs(east) <= 180 and -90 <= south <= north <= 90):
            raise ValueError("give west, south, east, north in degrees of longitude and latitude")
        return cls(west, south, east, north)

    def halves(self) -> list["Box"]:
        """The box itself, or its parts on either side of the antimeridian."""
        if self.west <= self.east:
            return [self]
        return [self._replace(east=180), self._replace(west=-180)]

    def joined(self, other: "Box | None") -> "Box":
        """The least box round two, neither of which crosses the antimeridian."""
        west, south, east, north = zip(self, other or self, strict=True)
        return Box(*map(float, (min(west), min(south), max(east), max(north))))

    def meets(self, west: Any, south: Any, east: Any, north: Any) -> Any:
        """Whether other boxes, as numbers or arrays and with west ≤ east, touch this one."""
        after, before = east >= self.west, west <= self.east
        along = (after & before) if self.west <= self.east else (after | before)
        return along & (north >= self.south) & (south <= self.north)
