"""Which scenes are held back to judge the two models."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from mppflow.learning.examples import Example
from mppflow.training.examples import digest_of
from mppflow.training.splitting import has_objects, lot_of

HELD_SHARE = 0.3
# With objects. Of two equal models, one wins on all of five scenes once in 32 times.
LEAST_HELD = 5
LEAST_TAUGHT = 2  # one to fit, and one to calibrate


class Division(NamedTuple):
    taught: list[Example]
    held: list[Example]

    def shortage(self) -> str | None:
        held, taught = (sum(map(has_objects, side)) for side in (self.held, self.taught))
        if held >= LEAST_HELD and taught >= LEAST_TAUGHT:
            return None
        missing = max(LEAST_HELD - held, 0) + max(LEAST_TAUGHT - taught, 0)
        return (
            f"a fair comparison needs {LEAST_HELD} scenes with objects that the model has not "
            f"learned from, and {LEAST_TAUGHT} others to learn from; "
            f"there are {held} and {taught}: label {missing} more"
        )


def hold_back(examples: Sequence[Example], learned_from: Collection[str]) -> Division:
    """Scenes that the model has not seen, and whose lot is high.

    Lots depend on pixels alone, so a scene stays held back as others arrive. While scenes are
    few, the line moves as far as is needed to leave enough on both sides.
    """
    by_digest = {digest_of(example): example for example in examples}  # a copy is no new evidence
    lots = {digest: lot_of(example) for digest, example in by_digest.items()}
    useful = {digest for digest, example in by_digest.items() if has_objects(example)}
    unseen = by_digest.keys() - set(learned_from)

    ranked = sorted((lots[digest] for digest in useful & unseen), reverse=True)
    usual = sum(lot >= 1 - HELD_SHARE for lot in ranked)
    count = min(max(min(usual, len(useful) - LEAST_TAUGHT), LEAST_HELD), len(ranked))
    line = 1 - HELD_SHARE if count == usual else ranked[count - 1]

    division = Division([], [])
    for digest in sorted(by_digest):  # so that the names of the files decide nothing
        is_held = digest in unseen and lots[digest] >= line
        (division.held if is_held else division.taught).append(by_digest[digest])
    return division
