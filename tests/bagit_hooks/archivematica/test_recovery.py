"""The plan that `icat repair` makes for a copy in the Storage Service."""

import json
import shlex
import shutil
import subprocess
from types import SimpleNamespace

import pytest

from tests.bagit_hooks.archivematica.samples import Sample, replica_of
from tests.support.aips import HELLO, aip, new_uuid, tampered
from tests.support.bags import write_bag
from tests.support.storage_service import KEY, LOCATION, PIPELINE, location_record

UUID = new_uuid("a")


@pytest.fixture
def damaged(site, service, tmp_path):
    """Makes a master that is damaged, and a replica that is not."""
    recovery = tmp_path / "to recover"
    recovery.mkdir()
    service.locations[1] = location_record(str(recovery), "AR")

    def make(container="directory", name="letters", **fields):
        master = write_bag(tmp_path, f"{name}-{UUID}", aip(UUID), container)
        replica = replica_of(Sample(master, None), tmp_path / "replicas")
        service.store(master, **fields)
        site.store(replica, master=UUID)
        site.sync()
        write_bag(tmp_path, f"{name}-{UUID}", tampered(UUID), container)
        site.audit(code=1)
        return SimpleNamespace(master=master, replica=replica, staged=recovery / master.name)

    return make


def steps(site):
    packages = site.run("repair", UUID, "--dry-run", "--json").json["packages"]
    return next(one for one in packages if one["place"].endswith(UUID))["by_hand"]


def command(plan, opening):
    [step] = [step for step in plan if opening in step]
    return step.partition(": ")[2]


def follow(plan, opening):
    env = {"KEY": KEY, "PATH": "/usr/bin:/bin"}
    return subprocess.run(["sh", "-c", command(plan, opening)], env=env, check=False).returncode


@pytest.mark.skipif(not shutil.which("curl", path="/usr/bin:/bin"), reason="curl is not installed")
@pytest.mark.parametrize("container", ["directory", "7z"])
def test_the_commands_stage_the_intact_replica_under_the_damaged_packages_name(
    site, damaged, container
):
    copies = damaged(container, name="Ann's $HOME letters")
    plan = steps(site)

    assert [follow(plan, step) for step in ("Fetch the", "Check what", "new times")] == [0, 0, 0]
    assert site.run("register", copies.staged, "--json").json["packages"][0]["result"] == "copy"
    write_bag(copies.staged.parent, f"Ann's $HOME letters-{UUID}", tampered(UUID), container)
    assert follow(plan, "Check what") == 1


def test_the_plan_has_the_request_and_the_traps_and_no_secret(site, service, damaged):
    damaged()
    plan = steps(site)

    *call, body = shlex.split(command(plan, "Request the recovery"))
    assert f"{service.url}/api/v2/file/{UUID}/recover_aip/" in call
    assert json.loads(body)["pipeline"] == PIPELINE.split("/")[-2]
    text = " ".join(plan)
    traps = ("size and time", "vanished", "removes none", "named backup", "RECOVER_REQ")
    assert [trap for trap in traps if trap not in text] == []
    assert KEY not in text
    assert {method for method, _ in service.requests} == {"GET"}
    assert f"icat repair {UUID}" in site.run("archivematica", "sync").out


def test_a_replica_that_is_damaged_elsewhere_is_not_offered(site, damaged):
    copies = damaged()
    assert (copies.replica.content / HELLO).read_bytes() == b"Hello.\n"
    (copies.replica.content / "data/objects/maps/coast.tif").write_bytes(b"A toast.\n")

    text = " ".join(steps(site))
    assert "no other copy matches the catalog" in text
    assert "recover_aip" not in text


@pytest.mark.parametrize("space", ["gpg", "s3"])
def test_the_flow_is_not_offered_where_it_is_known_to_fail(site, service, damaged, space):
    damaged("7z", encrypted=space == "gpg")
    if space == "s3":
        service.locations[0] = location_record(LOCATION, "AS", space=2)

    text = " ".join(steps(site))
    assert "Do not request a recovery" in text
    assert "recover_aip" not in text


def test_a_pipeline_with_no_recovery_location_is_told_to_get_one(site, service, damaged):
    damaged()
    del service.locations[1]

    assert "purpose AIP Recovery" in steps(site)[-1]
