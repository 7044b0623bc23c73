"""Self-scaling against L-BFGS, on a small network for Fisher's iris data. Needs scikit-learn."""

import numpy as np
from scipy.special import log_softmax
from sklearn.datasets import load_iris

import qnfast as qn

features, labels = load_iris(return_X_y=True)
X = np.c_[(features - features.mean(0)) / features.std(0), np.ones(len(labels))]
Y, HIDDEN, DECAY = np.eye(3)[labels], 12, 1e-5


def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
    W, V = weights[: 5 * HIDDEN].reshape(5, HIDDEN), weights[5 * HIDDEN :].reshape(HIDDEN, 3)
    hidden = np.tanh(X @ W)
    log_p = log_softmax(hidden @ V, axis=1)
    error = (np.exp(log_p) - Y) / len(Y)
    gradient = np.r_[(X.T @ (error @ V.T * (1 - hidden**2))).flat, (hidden.T @ error).flat]
    return DECAY * weights @ weights - np.mean(log_p[Y == 1]), gradient + 2 * DECAY * weights


starts = np.random.default_rng(0).normal(0, 0.5, (5, 8 * HIDDEN))
print("method     evaluations  loss      (medians over five starts, to a gradient of 1e-7)")
for method in ("l-bfgs", "ssbfgs", "ssbroyden", None):
    fits = qn.minimize_many(loss, starts, jac=True, method=method, gtol=1e-7, maxiter=10**5)
    print(f"{fits.method:<10} {np.median(fits.nfev):>11.0f}  {np.median(fits.fun):.6f}")
    assert fits.success.all()
