"""The maps on a device, and their peaks."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mppflow.energy.maps import COST_STEP, FLOOR, MARGIN, Maps, Sites
from mppflow.shapes.marks import BINS, MARKS
from mppflow.shapes.window import Window

Device = torch.device | str

_TAPS = (0.125, 0.75, 0.125)
_AROUND = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1)]


def on_device(device: Device, array: Any) -> Tensor:
    return (array if isinstance(array, Tensor) else torch.from_numpy(np.array(array))).to(device)


def lay_out_on(device: Device, sites: Sites, window: Window) -> Maps:
    """`lay_out`, for sites that are on the host or already on the device."""
    cover = Window(*map(int, window)).padded(MARGIN).aligned(2)
    sites = sites.changed(lambda array: on_device(device, array))
    sites = sites.chosen(cover.contains(sites.places))
    x, y = sites.places.long().unbind(1)
    column, row = (x - cover.left) // 2, (y - cover.top) // 2
    site_at = row.new_full((cover.height // 2, cover.width // 2), -1)
    site_at[row, column] = torch.arange(len(row), device=device)
    logits = sites.logits.new_full((cover.height // 2, 2, cover.width // 2, 2), FLOOR)
    logits[row, :, column, :] = sites.logits
    # Batched readings look a missing site up too, and give it no weight: so there must be one.
    costs = torch.cat([sites.costs, sites.costs.new_zeros((1, MARKS, BINS))])
    plane = logits.reshape(cover.height, cover.width)
    return Maps(cover.left, cover.top, plane, site_at, costs, sites.probing())


def peak_points(maps: Maps, window: Window) -> Tensor:
    """`local_maxima`, as points (peaks, 5), highest first."""
    area = window.slices_in(Window(maps.left, maps.top, maps.left, maps.top))
    row, column = (maps.logits[area] > FLOOR).nonzero().unbind(1)
    flat, stride = maps.logits.flatten(), maps.logits.shape[1]
    index = (row + area[0].start) * stride + column + area[1].start
    blurred = torch.full_like(flat, FLOOR)
    blurred[index] = sum(
        _TAPS[down + 1] * _TAPS[across + 1] * flat[index + down * stride + across]
        for down, across in _AROUND
    )
    here, is_peak = blurred[index], torch.ones_like(index, dtype=torch.bool)
    for offset in (down * stride + across for down, across in _AROUND):
        there = blurred[index + offset]
        is_peak &= here > there if offset > 0 else here >= there
    index = index[is_peak]
    index = index[blurred[index].argsort(descending=True, stable=True)]

    dx, dy = (_vertex(*(blurred[index + i * step] for i in (-1, 0, 1))) for step in (1, stride))
    x, y = dx + 0.5 + index % stride, dy + 0.5 + index // stride
    return torch.column_stack([x + maps.left, y + maps.top, _likeliest_bins(maps, x, y)])


def _vertex(before: Tensor, here: Tensor, after: Tensor) -> Tensor:
    bend = (2 * here - before - after).clamp(min=1e-6)
    return ((after - before) / 2 / bend).clamp(-0.49, 0.49).double()


def _likeliest_bins(maps: Maps, x: Tensor, y: Tensor) -> Tensor:
    u, v = x / 2 - 0.5, y / 2 - 0.5
    costs = maps.logits.new_zeros((len(x), MARKS, BINS))
    for corner in range(4):
        column, row = u.long() + corner % 2, v.long() + corner // 2
        site = maps.site_at[row, column]
        weight = (1 - (u - column).abs()) * (1 - (v - row).abs()) * (site >= 0)
        costs += (COST_STEP * weight).float()[:, None, None] * maps.costs[site]
    best = costs.argmin(2)
    nearby = best[..., None] + torch.arange(-1, 2, device=x.device)
    nearby = torch.cat([nearby[:, :2].clamp(0, BINS - 1), nearby[:, 2:] % BINS], 1)
    return _vertex(*(-costs.gather(2, nearby)).unbind(2)) + 0.5 + best
