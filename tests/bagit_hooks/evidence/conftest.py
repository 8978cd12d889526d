import pytest

from tests.support.offices import Office


@pytest.fixture
def office(tmp_path):
    return Office(tmp_path)
