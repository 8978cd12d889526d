"""Raising alerts from concerns."""

from icat_plugin.base.home import Home
from icat_plugin.concerns import Concern, concerns_folder, keep_concern
from tasks.alerts import concerns
from tests.support.standing import alerted


def test_a_frozen_process_that_holds_the_lock_stops_no_alert(tmp_path, monkeypatch):
    monkeypatch.setattr(concerns, "_LOCK_ATTEMPTS", 2)
    home = Home(tmp_path)
    keep_concern(home, Concern("package_dropped", "warning", "Dropped", "", "Register it."))
    with home.files.lock(concerns_folder(home) / "announce.lock"):
        assert alerted(home) == ["package_dropped"]
    assert alerted(home) == []
