import warnings

import pytest

from smcframe.data.readers import read
from smcframe.errors import SmcWarning


@pytest.fixture
def save(tmp_path):
    def save(content, encoding="utf-8"):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.fixture
def load(save):
    """Save the content and read it back. Any warning but the one expected fails the test."""

    def load(content, *columns, warns=None, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("error", SmcWarning)
            if warns is None:
                return read(save(content), *columns, **options)
            with pytest.warns(SmcWarning, match=warns):
                return read(save(content), *columns, **options)

    return load
