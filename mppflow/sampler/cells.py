"""Visits to cells: the Markov chain itself."""

import math
from typing import NamedTuple

import numpy as np

from mppflow.energy.item import FRAME
from mppflow.energy.jit import kernel, routine, wide
from mppflow.energy.probes import frame_of
from mppflow.sampler.births import Births, density, draw, survey
from mppflow.sampler.moves import World, diffuse, energy_at, put_down, shift, take_up
from mppflow.sampler.randomness import rekey, uniform
from mppflow.sampler.store import collect, give_back, take_slot
from mppflow.shapes.window import Window


class Mix(NamedTuple):
    """The numbers of a `Schedule` that a visit needs."""

    effort: float
    births: float
    diffusion: float
    diffusion_step: float
    intensity: float


class Scratch(NamedTuple):
    """The arrays in which any kind of visit works, one cell at a time."""

    room: Births
    members: np.ndarray  # the slots of the cell's objects
    stream: np.ndarray  # of random numbers


def scratch_for(world: World, cells: np.ndarray) -> Scratch:
    largest = (cells[:, 2:] - cells[:, :2]).prod(axis=1).max(initial=0)
    room = Births(np.empty((largest, 2), np.int32), np.empty(largest))
    return Scratch(room, np.empty(len(world.store.items), np.int32), np.empty(1, np.uint64))


@kernel
def visit_cells(
    world: World,
    cells: np.ndarray,
    scratch: Scratch,
    mix: Mix,
    temperature: float,
    seed: int,
    sweep: int,
) -> None:
    """`cells` has rows of (left, top, right, bottom). Their order within a colour is free."""
    room, members, stream = scratch
    for left, top, right, bottom in cells:
        cell = Window(left, top, right, bottom)
        pixels = survey(world.maps, cell, room)
        if pixels:
            rekey(stream, (seed, sweep, left, top))
            births = Births(room.pixels[:pixels], room.cumulative[:pixels])
            _visit(world, cell, births, members, mix, temperature, stream)


@routine
def _visit(
    world: World,
    cell: Window,
    births: Births,
    members: np.ndarray,
    mix: Mix,
    temperature: float,
    stream: np.ndarray,
) -> None:
    store, count = world.store, list_members(world, cell, members)
    is_round = world.scales.is_round
    # The number of steps must not depend on the objects, or the chain would be biased.
    for _ in range(math.ceil(mix.effort * births.cumulative[-1])):
        kind, pick, chance = uniform(stream), int(uniform(stream) * count), uniform(stream)
        if kind < mix.births:
            store.notes[0].moves += 1
            point = draw(world.maps, births, stream)
            odds = mix.intensity / (density(world.maps, births, point, is_round) * (count + 1))
            if chance < odds * math.exp(-energy_at(world, cell, point) / temperature):
                members[count] = take_slot(store)
                if members[count] >= 0:
                    put_down(world, wide(members[count]), point)
                    count += 1
            continue
        if count == 0:
            continue
        slot = wide(members[pick])
        if kind < 2 * mix.births:
            store.notes[0].moves += 1
            point, energy = take_up(world, slot)
            odds = density(world.maps, births, point, is_round) * count / mix.intensity
            if chance < odds * math.exp(energy / temperature):
                give_back(store, slot)
                count -= 1
                members[pick] = members[count]
            else:
                put_down(world, slot, point)
        elif kind < 2 * mix.births + mix.diffusion:
            diffuse(world, cell, slot, temperature, mix.diffusion_step, stream)
        else:
            shift(world, cell, slot, temperature, stream)


@routine
def list_members(world: World, cell: Window, members: np.ndarray) -> int:
    """The cell's objects from left to right, an order that owes nothing to their slots."""
    items, count = world.store.items, 0
    x, y = (cell.left + cell.right) / 2, (cell.top + cell.bottom) / 2
    radius = math.hypot(cell.right - x, cell.bottom - y) + 1
    for index in range(collect(world.store, x, y, radius, 0.0, -math.inf, members)):
        slot = members[index]
        is_in = (
            cell.left <= items[slot, 0] < cell.right and cell.top <= items[slot, 1] < cell.bottom
        )
        if is_in and items[slot, FRAME] == frame_of(world.maps.probing):
            place = count
            while place and items[members[place - 1], 0] > items[slot, 0]:
                members[place] = members[place - 1]
                place -= 1
            members[place] = slot
            count += 1
    return count
