"""Look for a concern in the five places that give a site's standing, and in its alerts.

With `server`, a running `tests.support.servers.Server`, the commands run as processes of their own
and the pages come over HTTP. Without it all runs in this process, which is much quicker.
"""

import asyncio
import contextlib
import io
import re
from dataclasses import dataclass

import httpx
import lxml.html
from prometheus_client.parser import text_string_to_metric_families

from icat_admin.cli import main
from icat_admin.web.app import create_app
from icat_admin.web.tokens import admin_token
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from tasks.alerts.concerns import announce_concerns
from tasks.alerts.summary import write_summary
from tests.support.command import Run, icat

CHECK_CODES = {"ok": 0, "notice": 0, "warning": 3, "damage": 1}


@dataclass
class Place:
    """What one place says: the standing, each concern's code and level, and all its words."""

    standing: str
    concerns: set
    text: str


def assert_concern(home, code, level, *words, server=None):
    """All five places show the concern at that level. Those that use words have `words`."""
    for name, place in five_places(home, server):
        assert (code, level) in place.concerns, (name, place)
        assert place.standing != "ok", (name, place)
        assert "all is well" not in place.text.lower().split("\n")[0], (name, place)
        for word in words if name != "metrics" else ():
            assert visible(str(word)) in place.text, (name, word, place)


def assert_no_concern(home, *codes, server=None):
    """No place shows any of these concerns."""
    for name, place in five_places(home, server):
        assert not {code for code, _ in place.concerns} & set(codes), (name, place)


def assert_standing(home, standing, server=None):
    for name, place in five_places(home, server):
        assert place.standing == standing, (name, place)


def alerted(home, now=None):
    """Raise the alerts that are due, as `serve` would, and give their concerns' codes."""
    return [concern.code for concern in announce_concerns(Home.find(home), now)]


def five_places(home, server=None):
    """Each place's name, and what it says. The summary is last, since it looks for itself."""
    home = Home(Home.find(home).path)
    for look in (status, doctor, overview, metrics, summary):
        yield look.__name__, look(home, server)


def status(home, server=None):
    run = _command(home, server, "status", "--check", "--json")
    assert run.code == CHECK_CODES[run.json["standing"]], run
    return _from_json(run.json)


def doctor(home, server=None):
    return _from_json(_command(home, server, "doctor", "--json").json)


def overview(home, server=None):
    [section] = lxml.html.fromstring(get(home, "/", server).text).xpath("//*[@data-standing]")
    shown = section.xpath(".//*[@data-code]")
    concerns = {(one.get("data-code"), one.get("data-level")) for one in shown}
    return Place(section.get("data-standing"), concerns, " ".join(section.text_content().split()))


def metrics(home, server=None):
    families = text_string_to_metric_families(get(home, "/metrics", server).text)
    samples = {family.name: [s.labels for s in family.samples if s.value] for family in families}
    [standing] = samples["icat_standing"]
    concerns = {(one["code"], one["level"]) for one in samples.get("icat_concerns", [])}
    return Place(standing["level"], concerns, "")


def summary(home, server=None):
    subject, body = write_summary(home)
    concerns = {(code, level) for level, code in re.findall(r"^(\w+) \((\w+)\): ", body, re.M)}
    concerns = {(code, level.lower()) for code, level in concerns}
    return Place(re.search(r"^Standing: (\w+)", body, re.M)[1], concerns, f"{subject}\n{body}")


def get(home, path, server=None):
    headers = {"Authorization": f"Bearer {admin_token(home)}"}
    if server:
        return httpx.get(server.url + path, headers=headers, timeout=60, trust_env=False)
    transport = httpx.ASGITransport(create_app(home))
    client = httpx.AsyncClient(transport=transport, base_url="http://archive.example")
    return asyncio.run(client.get(path, headers=headers))


def _from_json(data):
    concerns = data["concerns"]
    assert all(one["message"] and one["hint"] for one in concerns), concerns
    text = "\n".join(visible(f"{one['message']} {one['hint']}") for one in concerns)
    return Place(data["standing"], {(one["code"], one["level"]) for one in concerns}, text)


def _command(home, server, *arguments):
    if server:
        return icat(home.path, *arguments, env={k: str(v) for k, v in server.env.items()})
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main(["--home", str(home.path), *arguments])
    return Run(code, out.getvalue(), err.getvalue())
