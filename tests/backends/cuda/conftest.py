import pytest

from smcframe.backends.cuda import driver
from support import cards


@pytest.fixture(params=["host", "gpu"])
def card(request, monkeypatch):
    """A test with this runs twice: on two blocks of the host's threads, and on a real card if there is one."""
    if request.param == "host":
        return cards.use_host(monkeypatch, blocks=2)
    if reason := cards.why_no_card():
        pytest.skip(reason)
    return driver.card("cuda")
