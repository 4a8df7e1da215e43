"""The built-in terms, by kind. A new one needs only its entry here to reach both samplers."""

from mppflow.energy.term import Term
from mppflow.energy.terms.alignment import alignment, collinearity
from mppflow.energy.terms.data import angle, length, looks, position, width
from mppflow.energy.terms.size import area, area_and_ratio, ratio
from mppflow.energy.terms.spacing import attraction, isolation, overlap, repulsion
from mppflow.energy.terms.support import company, crowd

BUILT_IN: dict[str, Term] = {
    term.kind: term
    for term in (
        *(position, width, length, angle, looks),
        *(area, ratio, area_and_ratio),
        *(overlap, repulsion, attraction, isolation),
        *(alignment, collinearity),
        *(crowd, company),
    )
}
