import numpy as np
import pandas as pd
import pytest

NAMES = (
    "airpassengers ausbeer blsallfood bsflu gbp_usd_1981_1985 gbp_usd_1997_1999 gompertz haibara hakusan "
    "japan_gdp johnsonjohnson lynx mye1f nikkei225 nikkei_returns_1984_2000 nile nlmodel ou2 pfilter_sample "
    "rainfall seatbelts sunspot temperature ukgas whard"
)


@pytest.mark.parametrize("name", NAMES.split())
def test_agrees_with_pandas_and_warns_of_nothing(load, data_file, name):
    path = data_file(f"{name}.csv")
    expected = pd.read_csv(path, index_col=0, dtype=str).map(float)
    frame = load(path.read_bytes())
    assert [frame.index.name, *frame] == [expected.index.name, *expected]
    assert list(frame.index.astype(str)) == list(expected.index.astype(str))
    np.testing.assert_array_equal(frame, expected)
