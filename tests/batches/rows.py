"""The batch that the tests run in every way."""

import os

import numpy as np

import qnfast as qn

PROBLEM = qn.problems.rosenbrock(5)
STARTS = np.random.default_rng(0).uniform(-2, 2, (24, 5))


def assert_same(batch, results):
    for ours, theirs in zip(batch, results, strict=True):
        assert np.array_equal(ours.x, theirs.x)
        assert (ours.fun, ours.nfev, ours.message) == (theirs.fun, theirs.nfev, theirs.message)


def rowwise(X):
    f, G = zip(*map(PROBLEM.fun_and_grad, X))
    return np.array(f), np.array(G)


def dies_once(x, deadly, marker):
    if deadly and not os.path.exists(marker):
        open(marker, "wb").close()
        os._exit(1)
    return PROBLEM.fun_and_grad(x)


def with_a_death(executor, marker):
    return qn.minimize_many(
        dies_once,
        STARTS,
        jac=True,
        executor=executor,
        chunksize=2,
        batch_args=(np.arange(24) == 13, [str(marker)] * 24),
    )
