"""The energy of a finished configuration, and what each object adds to it."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray

from mppflow.energy.energy import Energy
from mppflow.energy.item import Item, Rows
from mppflow.energy.tensors import (
    Links,
    links_of,
    pair_values,
    term_changes_in_order,
    term_values,
    triple_values,
)
from mppflow.sampler.batched.maps import Device, on_device
from mppflow.sampler.batched.pruning import Ledger, measure
from mppflow.sampler.batched.world import table_of


def total_of(energy: Energy, rows: Rows, device: Device) -> float:
    values = _fetched(term_values, energy, rows, device)
    return float(energy.constant * len(rows) + values.sum(axis=0) @ energy.weights)


def changes_in_order_of(energy: Energy, rows: Rows, device: Device) -> NDArray[np.float64]:
    return _fetched(term_changes_in_order, energy, rows, device)


@torch.no_grad()
def _fetched(
    table: Callable[..., torch.Tensor], energy: Energy, rows: Rows, device: Device
) -> NDArray[np.float64]:
    links = Links(*(on_device(device, index) for index in links_of(energy, rows)))
    parameters = [on_device(device, entry.parameters) for entry in energy.terms]
    return table(energy, on_device(device, rows), links, parameters).cpu().numpy()


def changes_of(energy: Energy, rows: Rows, device: Device, pruning: bool) -> NDArray[np.float64]:
    changes = np.empty((len(rows), len(energy.terms)))
    measure(_ledger(energy, rows, device), energy.weights, changes, pruning)
    return changes


@torch.no_grad()
def _ledger(energy: Energy, rows: Rows, device: Device) -> Ledger:
    """Every formula's values, worked out on the device and fetched once."""
    table, links = table_of(on_device(device, rows)), links_of(energy, rows)
    pairs, triples = (on_device(device, index) for index in links)
    singles = np.zeros((len(rows), len(energy.terms)))
    entries, values = [np.empty((4, 0), np.int64)], [np.empty(0)]
    for place, entry in enumerate(energy.terms):
        parameters = on_device(device, entry.parameters)
        if entry.term.objects == 1:
            singles[:, place] = entry.term.formula(Item(*table), *parameters).cpu().numpy()
            continue
        if entry.term.objects == 2:
            one, other = torch.cat([pairs, pairs.flip(0)], 1)
            members, z = torch.stack([one, other, other]), Item(*table[:, other])
            value, near = pair_values(entry, Item(*table[:, one]), z, parameters)
            value = value * z.confidence if entry.term.by_confidence else value
        else:
            members, (y, a, b) = triples, (Item(*table[:, index]) for index in triples)
            value, near = triple_values(entry, y, a, b, parameters)
        values.append(value[near].cpu().numpy())
        entries.append(np.vstack([members[:, near].cpu().numpy(), np.full(len(values[-1]), place)]))

    owner, *columns = np.hstack(entries)
    first_entry, order = _grouped(owner, len(rows))
    both_ways = np.hstack([links.pairs.numpy(), links.pairs.numpy()[::-1]])
    first_neighbour, by_object = _grouped(both_ways[0], len(rows))
    return Ledger(
        singles,
        np.array([e.term.pooling if e.term.objects > 1 else 0 for e in energy.terms], np.int64),
        first_entry,
        np.column_stack(columns)[order],
        np.concatenate(values)[order],
        first_neighbour,
        both_ways[1, by_object],
    )


def _grouped(owner: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(owner, kind="stable")
    return np.searchsorted(owner[order], np.arange(count + 1)), order
