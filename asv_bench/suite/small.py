"""Native batches of small problems, against a bare BFGS in numba with its objective inlined."""

from __future__ import annotations

from functools import partial

import numpy as np

import qnfast as qn

from .common import SMALL, race, sizes
from .plain_bfgs import native, plain

SIZES = sizes(2, 4, 10, 30, small=2)
ROWS = 20 if SMALL else 2000


def small_race(n: int) -> tuple[float, float]:
    """Our nanoseconds an evaluation on one thread, and our time over the bare method's."""
    starts = np.random.default_rng(1).uniform(-2, 2, (ROWS, n))
    ours = partial(qn.minimize_many, native, starts, gtol=1e-5)
    plain(starts[:1])
    own, bare = race(ours, partial(plain, starts), seconds=2)
    return 1e9 * own / ours().nfev.sum(), own / bare


class SmallProblems:
    params = SIZES
    param_names = ["n"]
    unit = "times a bare BFGS"

    def track_time(self, n: int) -> float:
        return small_race(n)[1]
