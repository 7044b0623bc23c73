"""The seasons in each cell of a climate cube that need not fit in memory. Needs xarray and Dask.

Each chunk is made, fitted and dropped by itself. It runs on threads; or, after
`distributed.Client(address)`, on that cluster.
"""

import dask.array as da
import numpy as np
import xarray as xr

import qnfast as qn

NAMES = ["mean", "amplitude", "warmest"]


def season(day: np.ndarray, mean: float, amplitude: float, warmest: float) -> np.ndarray:
    return mean + amplitude * np.cos(2 * np.pi * (day - warmest) / 365)


def fit_chunk(values: np.ndarray, sea: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, ...]:
    """`values` has the shape (lat, lon, day), and `sea` the shape (lat, lon)."""
    fits = qn.curve_fit_many(season, day, values, [10, 5, 200], mask=sea, nan_policy="omit")
    return fits.x, fits.errors


# In place of xr.open_zarr(...): temperatures every ten days, of which clouds hide a fifth.
day, lat, lon = np.arange(0, 730, 10), np.linspace(20, 70, 60), np.linspace(-60, 0, 80)
dims, chunks, rng = ("day", "lat", "lon"), (-1, 20, 20), da.random.default_rng(0)
shape, coords = (len(day), len(lat), len(lon)), dict(zip(dims, (day, lat, lon)))
noise = xr.DataArray(rng.normal(0, 0.3, shape, chunks=chunks), coords, dims)
clear = xr.DataArray(rng.random(shape, chunks=chunks) > 0.2, coords, dims)
cube = (noise + season(noise.day, 35 - noise.lat / 2, noise.lat / 10, 230)).where(clear)
sea = (cube.lat < 55) | (cube.lon > -40)

values, errors = xr.apply_ufunc(
    fit_chunk,
    cube,
    sea,
    kwargs={"day": cube.day.values},
    input_core_dims=[["day"], []],  # which must be one chunk, and becomes the last axis
    output_core_dims=[["parameter"], ["parameter"]],
    dask="parallelized",
    output_dtypes=[float, float],
    dask_gufunc_kwargs={"output_sizes": {"parameter": len(NAMES)}},
)
maps = xr.Dataset({"value": values, "error": errors}, {"parameter": NAMES})
maps = maps.compute()  # or maps.to_zarr(...), if even they are too large

amplitude = maps.sel(parameter="amplitude")
print(amplitude.mean("lon").sel(lat=[20, 45, 70], method="nearest").to_dataframe())
pulls = (amplitude.value - amplitude.lat / 10) / amplitude.error
assert (pulls.notnull() == sea).all() and abs(pulls.std() - 1) < 0.05
