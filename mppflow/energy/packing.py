"""From an energy to the form that compiled code reads."""

import numpy as np

from mppflow.energy.energy import Energy
from mppflow.energy.packed import PARAMETERS, TERM_RECORD, Packed
from mppflow.energy.plugging import plugged


def packed(energy: Energy) -> Packed:
    entries = sorted(enumerate(energy.terms), key=lambda pair: pair[1].term.objects)
    terms = np.zeros(len(entries), TERM_RECORD)
    for index, (place, entry) in enumerate(entries):
        term = entry.term
        terms[index] = (
            plugged(term).address,
            term.pooling,
            place,
            entry.weight,
            0 if term.touching or term.objects == 1 else entry.radius,
            np.pad(entry.parameters, (0, PARAMETERS - len(entry.parameters))),
        )
    first_pair = sum(entry.term.objects < 2 for entry in energy.terms)
    first_triple = sum(entry.term.objects < 3 for entry in energy.terms)
    touching = any(entry.term.touching for entry in energy.terms)
    return Packed(
        terms,
        first_pair,
        first_triple,
        float(energy.constant),
        float(terms["radius"].max(initial=0)),
        float(terms["radius"][first_triple:].max(initial=0)),
        energy.ranges.longest_diagonal / 2 if touching else -np.inf,
    )
