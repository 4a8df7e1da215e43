"""The wall detector: the steps in a profile of heights."""

import math
from typing import Any

import numpy as np

from mppflow.energy.jit import formula
from mppflow.energy.probes import Outline, nearest
from mppflow.evidence.elevation.sums import HEIGHTS

# The parameters of every probe: the size of a pixel, then the fields of `Profiles`.
METRES, STEP, SPACING, BEYOND, LEAST_STEP, LEAST_WALL, GAP, TOLERANCE = range(8)


@formula
def find_walls(profile: Any, parameters: Any, places: Any, rises: Any) -> int:
    """Fill in each wall's metres from the first sample, and its rise. Gives their number."""
    count, known, last, gap = 0, -1, 0.0, parameters[GAP]
    for index in range(len(profile)):
        if math.isnan(profile[index]):
            continue
        rise = profile[index] - profile[known] if known >= 0 else 0.0
        place, known = (index + known) / 2 * parameters[STEP], index
        if abs(rise) < parameters[LEAST_STEP]:
            continue
        if count and rise * rises[count - 1] > 0 and place - last <= gap:
            rises[count - 1] += rise
            if rise < 0:  # a wall stands at its foot
                places[count - 1] = place
        else:
            places[count], rises[count] = place, rise
            count += 1
        last = place
    walls = index = 0
    while index < count:
        place, rise = places[index], rises[index]
        index += 1
        if index < count and rise > 0 > rises[index] and places[index] - place <= gap:  # a spike
            place = place if rise > -rises[index] else places[index]
            rise += rises[index]
            index += 1
        if abs(rise) > parameters[LEAST_WALL]:
            places[walls], rises[walls] = place, rise
            walls += 1
    return walls


@formula
def _nearest_pair(places: Any, count: int, left: float, right: float, end: float) -> Any:
    """The two consecutive walls nearest the sides. The profile's ends stand in for missing ones."""
    best, least = (0.0, end), math.inf
    for index in range(count + 1):
        one, other = places[index - 1] if index else 0.0, places[index] if index < count else end
        cost = (one - left) ** 2 + (other - right) ** 2
        if cost < least:
            best, least = (one, other), cost
    return best


@formula
def walls_beside(values: Any, y: Outline, width: float, parameters: Any) -> Any:
    """For sides `width` metres apart: the share of each that has a wall, the mean share of the
    width that lies between the two walls, and the mean square of their offsets over BEYOND.

    A segment has no width: its sides are one, and its offset is that of the nearest wall.
    """
    metres, step, beyond = parameters[METRES], parameters[STEP], parameters[BEYOND]
    samples = 2 * math.ceil((width / 2 + beyond) / step)
    profile, places, rises = np.empty(samples), np.empty(samples), np.empty(samples)
    middle, profiles = (samples - 1) * step / 2, math.ceil(y.length * metres / parameters[SPACING])
    left, right = middle - width / 2, middle + width / 2
    cos, sin = math.cos(y.angle), math.sin(y.angle)
    first = second = between = offsets = 0.0
    for number in range(profiles):
        along = ((number + 0.5) / profiles - 0.5) * y.length
        for index in range(samples):
            across = (index * step - middle) / metres
            u, v = y.x + along * cos - across * sin, y.y + along * sin + across * cos
            profile[index] = nearest(values, HEIGHTS, u, v)
        count = find_walls(profile, parameters, places, rises)
        to_left = to_right = beyond
        for index in range(count):
            to_left = min(to_left, abs(places[index] - left))
            to_right = min(to_right, abs(places[index] - right))
        first += to_left <= parameters[TOLERANCE]
        second += to_right <= parameters[TOLERANCE]
        if width:
            one, other = _nearest_pair(places, count, left, right, 2 * middle)
            between += max(min(other, right) - max(one, left), 0.0) / width
            to_left, to_right = min(abs(one - left), beyond), min(abs(other - right), beyond)
        offsets += (to_left**2 + to_right**2) / (2 * beyond**2)
    return first / profiles, second / profiles, between / profiles, offsets / profiles
