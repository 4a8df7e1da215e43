"""Steps without chance, which start a chain from proposals and finish it at a minimum."""

import numpy as np

from mppflow.energy.item import FIELD_OF_COLUMN
from mppflow.energy.jit import YES, kernel
from mppflow.energy.packed import Packed
from mppflow.energy.readings import Point, derive
from mppflow.sampler.changes import insertion_energy
from mppflow.sampler.moves import World, descend, energy_at, put_down, take_up
from mppflow.sampler.store import CHANGE, Store, give_back, take_slot
from mppflow.shapes.window import Window


@kernel
def load(store: Store, energy: Packed, rows: np.ndarray) -> np.ndarray:
    """Add objects in order. Gives what each added to each unweighted term."""
    changes = np.empty((len(rows), len(energy.terms)))
    for number in range(len(rows)):
        slot = take_slot(store)
        for column in range(rows.shape[1]):
            store.items[slot, FIELD_OF_COLUMN[column]] = rows[number, column]
        derive(store.items[slot])
        store.notes[0].energy += insertion_energy(store, energy, slot, YES)
        for index in range(len(energy.terms)):
            changes[number, energy.terms[index].place] = store.own[CHANGE, index]
    return changes


@kernel
def improve(world: World, free: Window, slots: np.ndarray, points: np.ndarray) -> None:
    """Move each object in `slots` downhill or drop it, then add each of `points` that helps."""
    for slot in slots:
        point, energy = descend(world, free, *take_up(world, slot))
        if energy < 0:
            put_down(world, slot, point)
        else:
            give_back(world.store, slot)
    for p in points:
        point = Point(p[0], p[1], p[2], p[3], p[4])
        if energy_at(world, free, point) < 0:
            slot = take_slot(world.store)
            if slot >= 0:
                put_down(world, slot, point)
