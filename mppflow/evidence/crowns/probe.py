"""What is measured under a crown.

m0 is its cost, m1 its cost a pixel, m2 to m5 its planting vectors, m6 the share of its
diameter over which it was judged, and m7 the relief at its centre. The probe's parameters are a
`Likelihood`, then the diameter of a crown that fills a peak of the relief.
"""

import math
from typing import Any

from mppflow.energy.jit import formula
from mppflow.energy.probes import Outline, bilinear, nearest
from mppflow.evidence.crowns.likelihood import Likelihood, cost, expected

BAND, RELIEF, VECTORS = range(3)  # the last is four layers: x and y of both planting vectors
_HEART, _PEAK = Likelihood._fields.index("heart"), len(Likelihood._fields)


@formula
def logit_of(crown_cost: Any, relief: Any) -> Any:
    """A crown that covers several has the lower cost, but its centre lies on no peak."""
    return 5 * relief - crown_cost / 4 - 2.8


def under_crown(values: Any, y: Outline, model: Any, measures: Any) -> float:
    """Pixels on the outline count in part, so that the cost has a slope to descend."""
    a, b = model[_HEART] * y.length / 2, model[_HEART] * y.width / 2
    radius, cos, sin = math.sqrt(a * b), math.cos(y.angle), math.sin(y.angle)
    # s² = xx·dx² + 2·xy·dx·dy + yy·dy² is 1 on the outline, and rim² where the cover ends.
    xx, yy = (cos / a) ** 2 + (sin / b) ** 2, (sin / a) ** 2 + (cos / b) ** 2
    xy, rim = cos * sin * (1 / a**2 - 1 / b**2), 1 + 0.5 / radius
    reach, total, area = rim * a * b * math.sqrt(xx), 0.0, 0.0
    for row in range(max(int(y.y - reach), 0), min(int(y.y + reach) + 1, values.shape[1])):
        dy = row + 0.5 - y.y
        middle, least = y.x - 0.5 - xy * dy / xx, (yy - xy * xy / xx) * dy * dy
        half = math.sqrt(max(rim * rim - least, 0.0) / xx)
        first, last = math.ceil(middle - half), math.floor(middle + half)
        for column in range(max(first, 0), min(last + 1, values.shape[2])):
            value = float(values[BAND, row, column])
            if not math.isnan(value):
                s = math.sqrt(abs(xx * (column - middle) ** 2 + least))
                cover = min((rim - s) * radius, 1.0)
                total += cover * cost(model, value, expected(model, min(s, 1.0)))
                area += cover
    measures[0], measures[1], measures[6] = total, total / max(area, 1.0), model[_HEART]
    for part in range(4):
        measures[2 + part] = nearest(values, VECTORS + part, y.x, y.y)
    # In proportion for a crown smaller than its peak, or it would pay to cut a long one in two.
    share = min(y.width * y.length / model[_PEAK] ** 2, 1.0)
    measures[7] = share * bilinear(values, RELIEF, y.x, y.y)
    return logit_of(total, measures[7])
