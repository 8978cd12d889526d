"""The files under deploy/, each with the real program that reads it."""

import os
import re
import shutil
import socket
import ssl
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
import trustme

from icat_plugin.peers.protocol.messages import MAX_BODY_BYTES
from tests.support.offices import Office
from tests.support.servers import Process, Server, free_port
from tests.support.sites import enrol

DEPLOY = Path(__file__).parents[2] / "deploy"
PROGRAM = Path(sys.executable).with_name("icat")


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def adapted(path, replacements):
    text = path.read_text()
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, str(new))
    return text


class Nginx(Process):
    """The example as it stands, but for its addresses and certificate."""

    def __init__(self, folder, site_port):
        self.port, self.authority = free_port(), folder / "authority.pem"
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.authority)
        identity = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
        identity.write_to_path(folder / "identity.pem")
        ours = {
            "listen 443": f"listen 127.0.0.1:{self.port}",
            ":8470": f":{site_port}",
            "/etc/ssl/certs/icat.pem": folder / "identity.pem",
            "/etc/ssl/private/icat.key": folder / "identity.pem",
        }
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        temporary = "".join(f"{kind}_temp_path {folder / kind};" for kind in kinds)
        (folder / "nginx.conf").write_text(
            f"daemon off; master_process off; pid {folder / 'pid'}; error_log stderr; events {{}}"
            f"http {{ access_log off; {temporary}\n{adapted(DEPLOY / 'nginx.conf', ours)} }}"
        )
        super().__init__(["nginx", "-e", "stderr", "-c", str(folder / "nginx.conf")])

    def is_ready(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


@needs("systemd-analyze")
def test_systemd_finds_no_fault_in_the_units(tmp_path):
    for unit in (DEPLOY / "systemd").iterdir():
        text = unit.read_text().replace("/opt/icat/bin/icat", str(PROGRAM))
        (tmp_path / unit.name).write_text(text)
    done = subprocess.run(["systemd-analyze", "verify", *tmp_path.iterdir()], capture_output=True)
    assert (done.returncode, re.findall(rb".*icat.*", done.stdout + done.stderr)) == (0, [])


def test_no_service_receives_a_later_mount_which_would_be_writable():
    services = [unit.read_text().splitlines() for unit in (DEPLOY / "systemd").glob("*.service")]
    assert len(services) == 3
    assert all({"ProtectSystem=strict", "MountFlags=private"} <= set(lines) for lines in services)
    assert not any(line.startswith("ReadWritePaths") for lines in services for line in lines)


def test_the_units_run_commands_that_exist(tmp_path):
    units = "".join(unit.read_text() for unit in (DEPLOY / "systemd").iterdir())
    commands = re.findall(r"^Exec\w+=/opt/icat/bin/icat (.*)", units, re.MULTILINE)
    assert len(commands) == 4
    office = Office(tmp_path)
    for command in commands:
        office.run(*command.split(), "--help")


@needs("nginx")
def test_logins_and_peers_work_through_the_proxy(tmp_path):
    office, port, peer = Office(tmp_path), free_port(), tmp_path / "peer"
    with Nginx(tmp_path, port) as proxy:
        url = f"https://127.0.0.1:{proxy.port}"
        enrol(office.home, {peer: (url, "verifier")})
        office.home.settings_file.write_text(
            f'[peers]\nca_file = "{proxy.authority}"\ntimeout = 60'
        )
        trust = ssl.create_default_context(cafile=proxy.authority)
        with (
            Server(peer, "--no-worker", port=port),
            httpx.Client(base_url=url, verify=trust, timeout=60, trust_env=False) as browser,
        ):
            office.add("maps")
            assert office.ask("verify")["witnessed"] == 1
            form = {"name": "keeper", "password": (peer / "admin-token").read_text()}
            answer = browser.post("/login", data=form, headers={"Origin": url})
            assert "secure" in answer.headers["set-cookie"].lower()
            assert browser.get("/peers").status_code == 200
        # With the site stopped, 502 shows that the proxy took the body and tried to pass it on.
        largest = httpx.post(url, content=bytes(MAX_BODY_BYTES), verify=trust, trust_env=False)
        assert largest.status_code == 502


@needs("bash")
def test_bash_completes_commands_and_choices():
    script = """
        eval "$(_ICAT_COMPLETE=bash_source icat)"
        offer() { COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); COMPREPLY=(); _icat_completion icat
                  echo "${COMPREPLY[@]}"; }
        offer icat check; offer icat report --format p
    """
    path = {"PATH": f"{PROGRAM.parent}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-c", script], env=os.environ | path, capture_output=True)
    assert done.stdout.split() == [b"check-proof", b"premis"]
