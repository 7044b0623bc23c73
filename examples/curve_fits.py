"""One seasonal curve for each year of El Niño sea temperatures, all at once. Needs statsmodels."""

import numpy as np
from statsmodels.api import datasets

import qnfast as qn

table = datasets.elnino.load_pandas().data
years, temperatures = table["YEAR"].to_numpy(int), table.drop(columns="YEAR").to_numpy()
RADIANS = 2 * np.pi / 12


def squares(P: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row of P is a mean, an amplitude and the warmest month, for that row of `observed`."""
    mean, amplitude, peak = P.T[:, :, None]
    angle = RADIANS * (np.arange(1, 13) - peak)
    residual = mean + amplitude * np.cos(angle) - observed
    slopes = np.array([np.ones_like(angle), np.cos(angle), amplitude * RADIANS * np.sin(angle)])
    return np.sum(residual**2, axis=1), 2 * np.sum(slopes * residual, axis=2).T


starts = np.tile([20.0, 1.0, 3.0], (len(years), 1))
fits = qn.minimize_many(
    squares,
    starts,
    vectorized=True,
    batch_args=(temperatures,),
    bounds=[(None, None), (0, None), (0, 12)],
)
print(fits)
print("The warmest years:", *years[np.argsort(-fits.x[:, 0])[:3]])
assert fits.success.all() and np.allclose(fits.x[:, 0], temperatures.mean(axis=1), atol=1e-4)
