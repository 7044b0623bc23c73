"""Gaps, dates and integers in the columns of data libraries act as they do in an array."""

import numpy as np
import pytest

import qnfast as qn

pd, xr, pl = map(pytest.importorskip, ("pandas", "xarray", "polars"))
T = np.arange(30.0)
Y = np.rint(100 + 20 * T + np.random.default_rng(0).normal(0, 10, 30))
GONE = T % 7 == 3
LINE = np.polyfit(T[~GONE], Y[~GONE], 1)
DAYS = np.where(GONE, np.timedelta64("NaT"), T.astype("timedelta64[D]")).astype("timedelta64[s]")
FIRST = np.datetime64("2020-01-01", "s")


def nulls(values, missing=None):
    return [missing if np.isnan(value) else value for value in values]


COLUMNS = {
    "list with None": nulls,
    "list with NA": lambda v: nulls(v, pd.NA),
    "pandas objects": lambda v: pd.Series(nulls(v, pd.NA), dtype=object),
    "pandas integers": lambda v: pd.Series(v, index=T[::-1], dtype="Int64"),
    "nullable array": lambda v: pd.array(v, dtype="Float64"),
    "xarray": lambda v: xr.DataArray(v, {"t": T}),
    "xarray singles": lambda v: xr.DataArray(v.astype(np.float32)),
    "polars with NaN": pl.Series,
    "polars with null": lambda v: pl.Series(nulls(v)),
    "polars integers": lambda v: pl.Series(nulls(v)).cast(pl.Int64),
}
DATES = {
    "elapsed": (DAYS, lambda x: x / 86400),
    "array": (FIRST + DAYS, lambda x: (x - FIRST.astype(float)) / 86400),
    "list": (list(DAYS), lambda x: x / 86400),
    "pair": ((DAYS, T), lambda x: x[0] / 86400),
    "pandas": (pd.Series(FIRST + DAYS), lambda x: (x - FIRST).dt.days),
    "time zone": (pd.DatetimeIndex(FIRST + DAYS, tz="UTC"), lambda x: x.day - 1),
    "xarray": (xr.DataArray(DAYS), lambda x: x.dt.days),
    "polars": (pl.Series(DAYS.astype("timedelta64[ms]")), lambda x: x.dt.total_days()),
}


def one_fit(f, x, y, **keywords):
    return qn.curve_fit(f, x, y, **keywords).popt


def in_a_batch(f, x, y, **keywords):
    return qn.curve_fit_many(f, x, [y, y, y], **keywords).x[1]


both_ways = pytest.mark.parametrize("fit", [one_fit, in_a_batch])


@both_ways
@pytest.mark.parametrize("where", ["xdata", "ydata", "sigma"])
@pytest.mark.parametrize("form", COLUMNS)
def test_gaps(form, where, fit):
    data = {"xdata": T, "ydata": Y, "sigma": np.full(30, 2.0)}
    data[where] = COLUMNS[form](np.where(GONE, np.nan, data[where]))
    given = (lambda x, a, b: a * x + b), data["xdata"], data["ydata"]
    assert fit(*given, sigma=data["sigma"], nan_policy="omit") == pytest.approx(LINE)
    if fit is one_fit or where == "xdata":
        with pytest.raises(ValueError, match=where):
            fit(*given, sigma=data["sigma"])


@both_ways
@pytest.mark.parametrize("form", DATES)
def test_missing_dates(form, fit):
    x, days = DATES[form]
    given = (lambda x, a, b: a * days(x) + b), x, Y
    assert fit(*given, nan_policy="omit") == pytest.approx(LINE)
    with pytest.raises(ValueError, match=r"xdata\[(0, )?3\] is"):
        fit(*given)


@both_ways
@pytest.mark.parametrize("library", [pd, pl])
def test_only_the_columns_that_the_model_reads_count(library, fit):
    table = library.DataFrame(
        {"t": nulls(np.where(GONE, np.nan, T)), "spare": [None, 1.0] * 15, "note": ["a", None] * 15}
    )
    assert fit(lambda d, a, b: a * d["t"] + b, table, Y, nan_policy="omit") == pytest.approx(LINE)


def test_a_dataset_and_a_table_with_a_name_twice():
    for x in xr.Dataset({"t": ("i", T)}), pd.DataFrame(np.c_[T, T, T], columns=["t", "u", "u"]):
        found = one_fit(lambda d, a, b: a * d["t"].values + b, x, Y, nan_policy="omit")
        assert found == pytest.approx(np.polyfit(T, Y, 1))


@pytest.mark.parametrize(
    "table", [pd.DataFrame, pl.DataFrame, lambda d: pd.DataFrame(d).convert_dtypes()]
)
def test_integers_in_a_table_do_not_overflow(table):
    x = table({"t": np.int16(20 * T), "g": np.int8(T % 2)})
    found = one_fit(lambda d, a, b: np.array([a, b])[d["g"]] * d["t"] ** 2, x, (1 + T % 2) * T**2)
    assert found == pytest.approx([1 / 400, 2 / 400])


@both_ways
@pytest.mark.parametrize("column", [pd.Series, pd.Index, xr.DataArray, pl.Series])
def test_integers_index_groups(column, fit):
    found = fit(lambda g, a, b: np.array([a, b])[g], column(np.arange(30) % 2), Y)
    assert found == pytest.approx([Y[::2].mean(), Y[1::2].mean()])


@pytest.mark.parametrize("column", [pd.Series, xr.DataArray, pl.Series])
def test_integers_do_not_overflow(column):
    x = np.arange(1, 31, dtype=np.int32) * 10**5
    assert one_fit(lambda x, a: a * x**4, column(x), 3 * x.astype(float) ** 4) == pytest.approx(3)
