import pytest

from tests.bagit_hooks.reports.reading import Reporter


@pytest.fixture
def office(tmp_path):
    return Reporter(tmp_path)
