"""The ranks' boxes of tiles."""

from types import SimpleNamespace

import numpy as np
import pytest

from vme_fenicsx.engine.tiles.tiling import Tiling


def boxes(counts, size, crushed):
    dim = len(counts)
    ranks = (SimpleNamespace(rank=rank, size=size) for rank in range(size))
    return [Tiling(c, counts, np.eye(dim), np.zeros(dim), (False,) * dim, crushed) for c in ranks]


@pytest.mark.parametrize(("counts", "size"), [((4, 10), 2), ((6, 20), 3), ((2, 2, 9), 4)])
def test_every_rank_shares_a_crush_front(counts, size):
    tilings = boxes(counts, size, len(counts) - 1)
    for rank, tiling in enumerate(tilings):
        assert (
            np.bincount(tiling.index[:, -1]).tolist() == [np.prod(counts[:-1]) / size] * counts[-1]
        )
        assert (tilings[0].owners(tiling.index) == rank).all()


def test_a_narrow_specimen_is_cut_evenly_instead():
    assert [len(tiling) for tiling in boxes((3, 10), 2, 1)] == [15, 15]
