import pytest

from tests.reports.reading import Reporter


@pytest.fixture
def office(tmp_path):
    return Reporter(tmp_path)
