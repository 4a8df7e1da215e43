"""Corruptions that a model's own linking makes. Random moves seldom find these."""

import numpy as np

from mppflow.models.model import Model
from mppflow.sampler.compiled import CompiledSampler
from mppflow.tracking.corruptions import Corruption, run_from
from mppflow.tracking.linking import linked
from mppflow.tracking.models import dynamics_of
from mppflow.tracking.paths import inverse
from mppflow.tracking.samples import FALSE, Sample, nodes_of
from mppflow.tracking.stitching import judged, roots


def mistakes(
    model: Model, sample: Sample, share: float, chance: np.random.Generator
) -> list[Corruption]:
    """Wrong joins that add objects. Each frame that one spans is drawn with the chance `share`."""
    energy, dynamics, label = model.energy, dynamics_of(model), sample.label
    nodes, sampler = nodes_of(sample.rows), CompiledSampler(energy)
    for frame in np.unique(nodes.frame):  # the sampler seeks neighbours in all that it is given
        own = nodes.between(frame, frame)
        changes = sampler.changes_in_order(sample.rows[nodes.between(frame - 2, frame)])
        nodes.energy[own] = energy.constant + changes[-len(own) :] @ energy.weights
    previous = linked(nodes, np.full(len(label), -1), 0, dynamics)
    is_alive, following = judged(nodes, previous, roots(previous), dynamics)[0], inverse(previous)
    later = np.flatnonzero(is_alive & (previous >= 0))
    earlier = previous[later]
    frames = nodes.frame[later] - nodes.frame[earlier]
    is_false = (label[later] == FALSE) | (label[earlier] == FALSE)
    is_wrong = is_false | ((label[later] != label[earlier]) & (frames > 1))
    result = []
    for node in np.repeat(later, chance.binomial(frames * is_wrong, share)).tolist():
        run = np.append(run_from(previous[node], previous)[::-1], run_from(node, following))
        true = [run[label[run] == name] for name in np.unique(label[run]) if name != FALSE]
        result.append(Corruption(true, [run]))
    return result
