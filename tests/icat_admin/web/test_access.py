import re

import pytest

from icat_admin.web import guessing
from icat_admin.web.access import SESSION_SECONDS, authenticator_of
from icat_admin.web.app import create_app, greetings
from icat_admin.web.guessing import Guesses, TooManyGuessesError
from icat_admin.web.logins import add_login, load_logins, remove_login, set_password
from icat_admin.web.tokens import admin_token
from icat_plugin.jobs.table import Jobs
from tests.icat_admin.web.site import PASSWORD, SITE_NAME

OPEN_TO_READERS = {"/login", "/logout", "/logins/password"}


def every_route(home):
    for route in create_app(home).routes:
        for method in getattr(route, "methods", None) or ("GET", "POST"):
            yield method, re.sub(r"{[^}]*}", "letters", route.path)


def page_actions(home):
    posted = {path for method, path in every_route(home) if method == "POST"}
    actions = {path for path in posted if not path.startswith(("/hooks", "/peer/"))}
    assert {"/audit", "/package/accept", "/recovery/start", "/logins/add"} <= actions
    return sorted(actions - OPEN_TO_READERS)


@pytest.mark.parametrize("accept", ["text/html", "*/*"])
@pytest.mark.parametrize(
    "bears", [{}, {"Authorization": "Bearer wrong"}, {"Cookie": "icat=made-up"}]
)
def test_no_route_tells_a_stranger_anything(site, accept, bears):
    site.register("letters")
    add_login(site.home, "Marta", "administrator", PASSWORD)
    stranger, asked = site.stranger(), 0
    for method, path in every_route(site.home):
        options = {"headers": {"Accept": accept, **bears}, "follow_redirects": False}
        known, unknown = (
            stranger.send(method, f"{path}?id={name}", **options) for name in ("letters", "other")
        )
        for secret in (SITE_NAME, "letters", "Marta", str(site.home.path)):
            assert secret not in known.response.text, (method, path)
        if path not in ("/login", "/healthz"):
            for page in (known, unknown):
                is_sent_to_login = page.response.headers.get("location", "").startswith("/login")
                assert is_sent_to_login or page.status in (400, 401, 403, 404, 429), (method, path)
            asked += 1
    assert asked > 30
    assert not Jobs(site.home).recent()


def test_a_damaged_logins_file_is_not_shown_to_strangers_and_the_token_still_works(site):
    marta = site.person()
    (site.home.path / "logins.json").write_text("{")
    assert marta.get("/").path == "/login"
    refused = marta.log_in("Marta")
    assert refused.status == 503
    assert "logins.json" not in refused.response.text
    assert marta.log_in("Marta", admin_token(site.home)).path == "/"
    assert "logins.json is damaged" in marta.get("/logins").text


def test_the_first_login_is_made_with_the_admin_token(site):
    greeting = "\n".join(greetings(site.home, "http://here"))
    assert f"{site.home.path}/admin-token" in greeting
    assert admin_token(site.home) not in greeting
    marta = site.stranger()
    assert "Marta (admin token)" in marta.log_in("Marta", admin_token(site.home)).response.text
    form = marta.get("/logins")
    typed = {"name": "Marta", "password": PASSWORD}
    assert "differ" in marta.press(form, "Add the login", **typed, again="another").text
    assert "was added" in marta.press(form, "Add the login", **typed, again=PASSWORD).text
    assert load_logins(site.home)["marta"].role == "administrator"
    assert site.stranger().log_in(" MARTA ").path == "/"
    assert "login" not in "".join(greetings(site.home, "http://here"))


@pytest.mark.parametrize("path", ["/", "/metrics"])
def test_a_login_or_the_bearer_token_opens(site, path):
    bearer = {"Authorization": f"Bearer {admin_token(site.home)}"}
    for page in (
        site.person("Reader", "read-only").get(path),
        site.stranger().send("GET", path, headers=bearer),
    ):
        assert (page.status, page.path) == (200, path)


def test_a_read_only_login_changes_nothing(site):
    site.register("letters")
    reader = site.person("Reader", "read-only")
    page = reader.get("/package?id=letters")
    assert page.document.xpath("//button/text()") == ["Log out"]
    key = dict(page.document.forms[0].form_values())
    for path in page_actions(site.home):
        refused = reader.send("POST", f"{path}?id=letters", data=key | {"reason": "None"})
        assert (refused.status, "read-only" in refused.text) == (403, True), path
    assert not Jobs(site.home).recent()


def test_a_form_needs_this_sessions_key_and_must_come_from_this_site(site):
    marta, other = site.person(), site.person("Other")
    own, others = (dict(one.get("/").document.forms[0].form_values()) for one in (marta, other))
    for path in [*page_actions(site.home), "/logout", "/logins/password"]:
        for forged in (
            {"data": {}},
            {"data": others},
            {"data": own, "headers": {"Origin": "http://elsewhere.example"}},
            {"data": own, "headers": {"Origin": "null"}},
            {"data": own, "headers": {"Sec-Fetch-Site": "same-site"}},
        ):
            assert marta.send("POST", path, **forged).status == 403, (path, forged)
    assert not Jobs(site.home).recent()
    from_here = {"Origin": "http://archive.example"}
    assert marta.send("POST", "/seal", data=own, headers=from_here).path == "/job"


def test_another_site_cannot_log_a_browser_in(site):
    site.person()
    typed, sent_by = {"name": "Marta", "password": PASSWORD}, {"Sec-Fetch-Site": "cross-site"}
    assert site.stranger().send("POST", "/login", data=typed, headers=sent_by).status == 403


def test_logging_in_leads_back_to_the_page_and_never_to_another_site(site):
    site.register("a b&c")
    site.person()
    marta = site.stranger()
    form = marta.get("/package?id=a+b%26c")
    assert marta.press(form, "Log in", name="Marta", password=PASSWORD).headline == "a b&c"
    for place in ("//x.example", "/%5Cx.example", "https://x.example", "/%09/x.example"):
        arrived = marta.log_in("Marta", path=f"/login?next={place}")
        assert arrived.response.history[0].headers["location"] == "/"


def test_the_cookie_is_kept_from_scripts_and_from_plain_http(site):
    site.person()
    arrived = site.stranger(url="https://archive.example").log_in("Marta")
    cookie = arrived.response.history[0].headers["set-cookie"]
    assert cookie.startswith("__Host-icat=")
    assert {"HttpOnly", "Secure", "SameSite=lax"} <= set(cookie.split("; "))
    assert arrived.response.headers["cache-control"] == "no-store"


@pytest.mark.parametrize("ending", ["log out", "new password", "removed", "made anew", "expired"])
def test_a_session_ends(site, monkeypatch, ending):
    marta = site.person()
    kept = dict(marta.client.cookies)
    if ending == "log out":
        marta.press(marta.get("/"), "Log out")
    elif ending == "new password":
        set_password(site.home, "Marta", PASSWORD)
    elif ending == "expired":
        later = authenticator_of(site.home)._clock() + SESSION_SECONDS
        monkeypatch.setattr(authenticator_of(site.home), "_clock", lambda: later)
    else:
        remove_login(site.home, "Marta")
    if ending == "made anew":
        add_login(site.home, "Marta", "administrator", PASSWORD)
    marta.client.cookies = kept
    assert marta.get("/").path == "/login"


def test_changing_ones_password_needs_the_old_one(site):
    reader = site.person("Reader", "read-only")
    form, new = reader.get("/logins"), {"password": "a longer secret", "again": "a longer secret"}
    assert reader.press(form, "Change", old_password="wrong", **new).status == 400
    assert "was changed" in reader.press(form, "Change", old_password=PASSWORD, **new).text
    assert site.stranger().log_in("Reader").status == 403
    assert site.stranger().log_in("Reader", new["password"]).status == 200


def test_an_administrator_removes_other_logins_only(site):
    marta, reader = site.person(), site.person("Reader", "read-only")
    assert marta.press(marta.get("/logins/remove?name=marta"), "Remove").status == 400
    marta.press(marta.follow(marta.get("/logins"), "Remove"), "Remove")
    assert list(load_logins(site.home)) == ["marta"]
    assert reader.get("/").path == "/login"


@pytest.mark.parametrize("name", ["Marta", "Nobody"])
def test_guessing_is_stopped_alike_for_known_and_unknown_names(site, name):
    site.person()
    guesser = site.stranger("192.0.2.66")
    for _ in range(guessing.PER_NAME_AND_ADDRESS):
        assert "The name or the password is wrong" in guesser.log_in(name, "guess").text
    stopped = guesser.log_in(name.upper())
    assert (stopped.status, "15 minutes" in stopped.text) == (429, True)
    assert site.stranger().log_in("Marta").status == 200


def test_guessing_the_bearer_token_is_stopped(site):
    script = site.stranger()
    right, wrong = ({"Authorization": f"Bearer {one}"} for one in (admin_token(site.home), "no"))
    assert {script.send("GET", "/jobs", headers=right).status for _ in range(10)} == {200}
    for _ in range(guessing.PER_NAME_AND_ADDRESS):
        script.send("GET", "/metrics", headers=wrong)
    assert script.send("GET", "/jobs", headers=right).status == 429


@pytest.mark.parametrize(
    ("limit", "guess"),
    [
        (guessing.PER_ADDRESS, lambda n: (f"name {n}", "192.0.2.1")),
        (guessing.PER_ADDRESS, lambda n: (f"name {n}", f"2001:db8::{n:x}")),
        (guessing.PER_NAME, lambda n: ("marta", f"192.0.2.{n}")),
    ],
)
def test_spread_guesses_are_limited_until_the_window_has_passed(limit, guess):
    now = [0.0]
    guesses = Guesses(lambda: now[0])
    for number in range(limit):
        guesses.forgive(guesses.admit("own login", guess(number)[1]))
        guesses.admit(*guess(number))
    now[0] = guessing.WINDOW_SECONDS - 1
    with pytest.raises(TooManyGuessesError) as stopped:
        guesses.admit(*guess(limit))
    assert stopped.value.seconds == 1
    now[0] += 1
    guesses.admit(*guess(limit))


@pytest.mark.parametrize("broken", ["icat.toml", "admin-token", "logins.json", "site.json"])
def test_a_fault_in_the_home_is_not_described_to_strangers(site, broken):
    stranger, file = site.stranger(), site.home.path / broken
    routes = list(every_route(site.home))
    file.unlink(missing_ok=True)
    file.mkdir()
    for method, path in routes:
        page = stranger.send(method, path, headers={"Authorization": "Bearer wrong"})
        assert broken not in page.response.text, (method, path)
