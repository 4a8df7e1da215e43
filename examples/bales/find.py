"""A model and a prior from outside the package: python find.py SCENE OUT.parquet"""

import sys
from pathlib import Path

import torch

import mppflow
from mppflow.terms import Item, Pair, Pooling, term, weighted


@term(2, Pooling.MAX)
def twins(y: Item, z: Item, pair: Pair, spread: float = 0.1) -> torch.Tensor:
    """One baler makes bales of one size. This is 1 beside an equal, and falls off with a misfit."""
    return torch.exp(-((torch.log(y.length / z.length) / spread) ** 2))


# A negative weight is a reward.
bales = mppflow.load_model(Path(__file__).parent).with_terms(weighted(twins, -0.2, radius=30))

if __name__ == "__main__":
    scene, output = sys.argv[1:]
    mppflow.detect(scene, bales).to_parquet(output)
