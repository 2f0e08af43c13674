import numpy as np
import polars as pl
import pytest
import statsmodels.datasets
from numpy.testing import assert_array_equal

from llfjax import Data, datasets


def test_the_nile_is_the_published_series():
    published = statsmodels.datasets.nile.load().data
    assert_array_equal(datasets.nile().to_frame()[["year", "flow"]], published)
    gaps = published["year"].between(1891, 1910) | published["year"].between(1931, 1950)
    assert_array_equal(datasets.nile(gaps=True).ys[:, 0], published["volume"].mask(gaps))


def test_the_treasury_bills_are_the_published_series():
    published, data = statsmodels.datasets.macrodata.load().data, datasets.treasury_bills()
    assert_array_equal(data.ts, published["year"] + (published["quarter"] - 1) / 4)
    assert_array_equal(data.ys[:, 0], published["tbilrate"])


def test_columns_make_a_frame_whose_dates_match_the_years():
    frame = pl.DataFrame(datasets.columns("treasury_bills"))
    data = Data.from_frame(frame, time="date", observed="rate", time_unit="Y")
    assert np.abs(1959 + data.ts - frame["year"].to_numpy()).max() < 3 / 365
    with pytest.raises(ValueError, match="treasury_bills"):
        datasets.columns("sunspots")
