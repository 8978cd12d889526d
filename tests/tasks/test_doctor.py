import json
import shutil
import time
from types import SimpleNamespace

import pytest
import trustme

from icat_admin.checks import host
from icat_admin.cli import main
from tasks.broker.connection import connect
from tests.support.servers import Redis, free_port


@pytest.fixture
def doctor(site, capsys):
    """The exit code, and the text of each topic's problems and warnings."""

    def run(*options):
        code = main(["doctor", "--home", str(site.home.path), "--json", *options])
        said = {}
        for check in json.loads(capsys.readouterr().out)["checks"]:
            if check["result"] != "ok":
                assert check["hint"], f"no advice for {check}"
                text = f"{check['message']} {check['hint']}"
                said[check["topic"]] = said.get(check["topic"], "") + text
        return code, said

    site.configure()
    site.add_bag("maps", 100_000)
    site.register_store()
    return run


def test_a_sound_site_passes_and_can_send_a_test(doctor, mailbox, redis):
    code, said = doctor()
    assert (code, mailbox.messages) == (0, [])
    assert not said.keys() & {"stores", "broker", "alerts", "clock", "settings"}
    assert "icat serve" in said["jobs"]
    doctor("--send-test")
    assert len(mailbox.messages) == 1


def test_each_unreachable_part_is_named(site, doctor, mailbox, redis):
    redis.stop()
    mailbox.refusals = 1
    shutil.rmtree(site.store / "maps")
    code, said = doctor("--send-test")
    assert code == 3
    assert "Redis does not answer" in said["broker"]
    assert "451" in said["alerts"]
    assert "is empty, but should hold 1 package" in said["stores"]


def test_a_misspelt_setting_is_a_finding_and_the_rest_is_still_checked(doctor, settings):
    settings(ICAT_SCHEDULE_SEEL="1h")
    code, said = doctor()
    assert code == 2
    assert "Did you mean seal?" in said["settings"]
    assert "jobs" in said


def test_a_store_too_slow_for_its_interval_is_pointed_out(site, doctor):
    site.configure(rate=10, hours="1-2", interval="1 day")
    assert "takes 3 days" in doctor()[1]["stores"]


def test_a_full_disk_and_a_clock_that_went_back_are_problems(doctor, monkeypatch):
    monkeypatch.setattr(host.shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    last_week = time.time() - 7 * 86400
    monkeypatch.setattr(host.time, "time", lambda: last_week)
    code, said = doctor()
    assert code == 2
    assert "1.0 kB free" in said["disk"]
    assert "7 days before the last seal" in said["clock"]


def test_redis_over_tls_is_trusted_only_with_its_authority(site, doctor, settings, tmp_path):
    authority, pem, ca_file = trustme.CA(), tmp_path / "redis.pem", tmp_path / "ca.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    authority.cert_pem.write_to_path(ca_file)
    port = free_port()
    tls = ["--tls-port", port, "--tls-cert-file", pem, "--tls-key-file", pem]
    with Redis(tmp_path / "redis", *tls, "--tls-auth-clients", "no"):
        settings(ICAT_BROKER_URL=f"rediss://127.0.0.1:{port}/0")
        assert "certificate verify failed" in doctor()[1]["broker"]
        with connect(site.home, 30) as link, pytest.raises(Exception, match="certificate verify"):
            link.connect()

        settings(ICAT_BROKER_CA_FILE=ca_file)
        assert "broker" not in doctor()[1]
        with connect(site.home, 30) as link:
            link.connect()
