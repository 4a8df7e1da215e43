"""What objects would add to a configuration, each on its own."""

import numpy as np
from numpy.typing import NDArray

from mppflow.energy.energy import Energy
from mppflow.energy.item import FIELD_OF_COLUMN, Rows
from mppflow.energy.jit import NO, kernel
from mppflow.energy.packed import Packed
from mppflow.energy.packing import packed
from mppflow.energy.readings import derive
from mppflow.sampler.changes import insertion_energy
from mppflow.sampler.greedy import load
from mppflow.sampler.store import CHANGE, Store, empty_store, take_slot
from mppflow.shapes.window import Window


def trial_changes(
    energy: Energy, window: Window, present: Rows, trials: Rows
) -> NDArray[np.float64]:
    """(trials, terms), unweighted. All rows lie in `window`, and have a probe's columns."""
    store = empty_store(window, len(present) + 2, len(energy.terms), True)
    load(store, packed(energy), np.ascontiguousarray(present, float))
    changes = np.empty((len(trials), len(energy.terms)))
    _try(store, packed(energy), np.ascontiguousarray(trials, float), changes)
    return changes


@kernel
def _try(store: Store, energy: Packed, rows: np.ndarray, changes: np.ndarray) -> None:
    slot = take_slot(store)
    for number in range(len(rows)):
        for column in range(rows.shape[1]):
            store.items[slot, FIELD_OF_COLUMN[column]] = rows[number, column]
        derive(store.items[slot])
        insertion_energy(store, energy, slot, NO)
        for index in range(len(energy.terms)):
            changes[number, energy.terms[index].place] = store.own[CHANGE, index]
