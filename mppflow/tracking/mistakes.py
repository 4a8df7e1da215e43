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
    own = energy.constant + CompiledSampler(energy).changes_in_order(sample.rows) @ energy.weights
    nodes = nodes_of(sample.rows)._replace(energy=own)
    previous = linked(nodes, np.full(len(own), -1), 0, dynamics)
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
