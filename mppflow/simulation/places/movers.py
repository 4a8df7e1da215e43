"""Traffic on the town's roads, among its parked vehicles."""

import math

import numpy as np

from mppflow.simulation.place import Film, Movers
from mppflow.simulation.town import BLOCK, GSD, ROAD, town_block

FIRST_ROAD = 32  # pixels from the top and the left
SPACING = 80  # of the places in a lane, some of which hold a vehicle


def _ground(size: int, seed: int) -> np.ndarray:
    blocks, skipped = range(math.ceil((size - FIRST_ROAD) / BLOCK) + 1), BLOCK - FIRST_ROAD
    town = np.block(
        [
            [town_block(seed, r, c, has_traffic=False)[0].mean(axis=2) for c in blocks]
            for r in blocks
        ]
    )
    return town[skipped : skipped + size, skipped : skipped + size].astype(np.float32)


def _vehicles(size: int, seed: int, frame: int) -> Movers:
    rows = []
    for lane in range(4 * math.ceil((size - FIRST_ROAD) / BLOCK)):
        road, is_upright, is_back = lane // 4, lane // 2 % 2, lane % 2
        speed = np.random.default_rng([seed, lane, 1]).uniform(3, 7)
        across = FIRST_ROAD + road * BLOCK + ROAD * (0.27 if is_back != is_upright else 0.73)
        first = math.floor((speed * frame - size) / SPACING) - 1
        for place in range(first, first + size // SPACING + 4):
            key = lane * 2**20 + place + 2**10
            draw = np.random.default_rng([seed, key, 2]).uniform
            if draw() < 0.35:
                continue
            phase, sway = draw(0, 7) + frame / 8, draw(0, 8)
            along = speed * frame - place * SPACING + draw(0, 40) + sway * math.sin(phase)
            x, y = (size - along if is_back else along, across)[:: -1 if is_upright else 1]
            marks = draw(3.6, 4.2), draw(8.2, 10.2), is_upright * np.pi / 2
            contrast = draw(-55, -30) if draw() < 0.35 else draw(35, 140)
            rows.append((x, y, *marks, contrast, speed + sway / 8 * math.cos(phase), key))
    table = np.reshape(rows, (-1, 8))
    return Movers(table[:, :5], *table[:, 5:].T)


PLACE = Film(_ground, _vehicles, GSD, 4, "mover")
