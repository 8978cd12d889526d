"""What release 0.1 forgot or passed over, with real commands, servers, peers and mail.

Each test looks for its concern in all five places, and for the alert.
"""

import shutil
import sqlite3
import time
from contextlib import closing, contextmanager

import httpx
import pytest

from bagit_hooks.packages.additions import additions
from bagit_hooks.packages.recent import RecentAdditions
from icat_plugin.base.home import Home
from icat_plugin.base.times import WEEK
from icat_plugin.concerns import concerns_folder, save_notes
from icat_plugin.jobs.database import writing
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.roster import roster_file
from icat_plugin.peers.identity.site import set_up_site
from tasks.alerts.look import site_standing
from tests.support import standing
from tests.support.bags import make_bag, payload, random_bytes, write_bag
from tests.support.command import icat
from tests.support.servers import Server, running, wait_for
from tests.support.sites import enrol
from tests.support.standing import assert_concern
from tests.tasks.sites import Site

ROLES = {"anna": "preserver", "boris": "verifier", "clara": "verifier", "dmitri": "verifier"}
QUICK = {"ICAT_SCHEDULE_WATCH": "2s", "ICAT_JOBS_SWEEP": "0.5s"}


class Archive(Site):
    def __init__(self, folder, mailbox):
        super().__init__(folder)
        self.folder, self.mailbox = folder, mailbox
        set_up_site(self.home, folder.name)
        self.configure()
        for name in "abc":
            self.add_bag(name)

    def run(self, *arguments, code=0):
        done = icat(self.home.path, *arguments)
        assert done.code == code, done
        return done

    def begin(self, peers=None):
        if peers:
            enrol(self.home, {peer.home: (peer.url, ROLES[name]) for name, peer in peers.items()})
        self.register_store()
        self.run("audit")

    def serving(self, **env):
        return Server(self.home, env=QUICK | env)

    def codes(self):
        return {one.code: one.level for one in site_standing(self.home).concerns}

    def await_level(self, code, level):
        wait_for(lambda: self.codes().get(code) == level, f"{code} to be {level}", 120)

    def await_well(self):
        wait_for(lambda: not self.codes(), "all to be well", 120)

    def await_mail(self, *words):
        def has_come():
            texts = [f"{one['Subject']}\n{one.get_content()}" for one in self.mailbox.messages]
            return any(all(str(word) in text for word in words) for text in texts)

        wait_for(has_come, f"an alert with {words}", 120)

    def back_up(self, folder):
        backup = shutil.copytree(folder, self.folder / "backup")

        def put_back():
            shutil.rmtree(folder)
            shutil.copytree(backup, folder)

        return put_back

    def spoil(self, name):
        (self.store / name / f"data/{name}.txt").write_text("Rot.")


@pytest.fixture
def archive(tmp_path, mailbox, settings):
    settings(ICAT_PEERS_TIMEOUT="2m")  # A peer that is only slow must not count as down.
    return Archive(tmp_path, mailbox)


@pytest.fixture(scope="module")
def peers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("peers")
    servers = {
        name: Server(folder / name, *([] if role == "preserver" else ["--no-worker"]))
        for name, role in ROLES.items()
    }
    with running(*servers.values()):
        yield servers


@pytest.fixture
def anna(peers):
    return {"anna": peers["anna"]}


@contextmanager
def down(*servers):
    for server in servers:
        server.kill()
    try:
        yield
    finally:
        for server in servers:
            server.start()


def await_preserved(archive):
    def is_preserved():
        with Origin.open(archive.home) as origin:
            return origin.verify().preserved == origin.token.number

    wait_for(is_preserved, "the preserver")


def test_an_older_audit_log_does_not_make_a_damaged_package_intact(archive):
    archive.begin()
    put_back = archive.back_up(archive.home.audit_log)
    archive.spoil("a")
    archive.run("audit", code=1)
    put_back()
    with archive.serving(ICAT_SCHEDULE_AUDIT=0) as server:
        archive.await_mail("The audit log has lost results")
        assert_concern(archive.home, "results_lost", "damage", "1 copy at fault", server=server)
        [copy] = standing.get(archive.home, "/api/v1/package?id=a", server).json()["copies"]
        assert copy["result"] == "never"
    archive.run("audit", "--due", code=1)
    assert archive.codes().keys() & {"results_lost", "package_damaged"} == {"package_damaged"}


def test_a_deleted_audit_log_hides_no_package(archive):
    archive.begin()
    shutil.rmtree(archive.home.audit_log)
    assert "3 packages in 3 copies" in standing.summary(archive.home).text
    with archive.serving(ICAT_SCHEDULE_AUDIT=0) as server:
        archive.await_mail("The audit log has lost results")
        assert_concern(archive.home, "results_lost", "warning", server=server)


def test_a_home_that_was_rolled_back_is_found_at_the_start_and_after_the_recovery(archive, anna):
    archive.begin(anna)
    put_back = archive.back_up(archive.home.path)
    archive.spoil("a")
    archive.run("audit", code=1)
    archive.run("seal")
    await_preserved(archive)
    put_back()
    # With no schedule, and five minutes between looks, only the look at the start can find it.
    with Server(archive.home, env={"ICAT_SCHEDULE_ENABLED": "false"}) as server:
        archive.await_mail("The catalog is not the one that was witnessed")
        assert_concern(archive.home, "catalog_contradicted", "damage", "rolled back", server=server)
        assert "peer_failing" not in archive.codes()
        assert "Needs a look" not in standing.get(archive.home, "/peers", server).text
    archive.run("recover", "--yes")
    assert "catalog_contradicted" not in archive.codes()
    with archive.serving(ICAT_SCHEDULE_AUDIT=0) as server:
        archive.await_mail("The audit log has lost results")
        assert_concern(archive.home, "results_lost", "damage", server=server)


def test_what_a_verify_and_an_audit_by_hand_find_is_kept(archive):
    archive.begin()
    archive.spoil("b")
    archive.run("audit", code=1)
    assert "1 package is damaged" in archive.run("doctor", code=1).out
    # Behind so many snapshots, no quick check reaches the first.
    with Origin.open(archive.home) as origin:
        for number in range(70):
            origin.write([(b"note %d" % number, b"", False)])
            origin.seal()
    files = [file for file in archive.home.catalog.rglob("*") if file.is_file()]
    [file] = [file for file in files if b"data/c.txt" in file.read_bytes()]
    sound = file.read_bytes()
    file.write_bytes(sound.replace(b"data/c.txt", b"data/C.txt"))
    assert "catalog_damaged" not in archive.codes()
    archive.run("verify", "--deep", code=1)
    with archive.serving(ICAT_SCHEDULE_ENABLED="false") as server:
        archive.await_mail("The catalog is damaged")
        archive.await_mail("b is damaged", "data/b.txt")
        assert_concern(archive.home, "catalog_damaged", "damage", "not match", server=server)
        assert_concern(archive.home, "package_damaged", "damage", server=server)
    file.write_bytes(sound)
    archive.run("verify")
    assert "catalog_damaged" in archive.codes()
    archive.run("verify", "--deep")
    assert "catalog_damaged" not in archive.codes()


def test_a_token_that_contradicts_a_lone_catalog_is_kept_until_it_is_extended(archive):
    archive.begin()
    put_back = archive.back_up(archive.home.catalog)
    token = archive.run("seal", "--json").json["token"]
    newer = shutil.copytree(archive.home.catalog, archive.folder / "newer")
    put_back()
    archive.run("verify", "--expect", token, code=1)
    archive.run("verify", "--deep")
    assert_concern(archive.home, "token_contradicted", "damage", token[:14])
    # The overview shortens a token, and the other places that use words give it whole.
    places = standing.five_places(archive.home, None)
    whole = {name for name, place in places if token in place.text}
    assert whole >= {"status", "doctor", "summary"}
    shutil.copytree(newer, archive.home.catalog, dirs_exist_ok=True)
    archive.run("verify")
    assert "token_contradicted" not in archive.codes()


def test_a_forger_cannot_hush_a_later_addition(archive):
    archive.begin()
    shutil.rmtree(archive.store / "a")
    write_bag(archive.store, "a", make_bag(payload("forged.txt")))
    archive.run("accept", "a", "--reason", "Rescanned", "--yes")
    with Origin.open(archive.home) as origin, writing(archive.home) as database:
        [forged] = additions(origin)
        database.execute("INSERT INTO faults VALUES ('news', ?, '', 0)", (forged.key,))
    with archive.serving() as server:
        archive.await_mail("a: version 2 was accepted")
        assert_concern(archive.home, "later_addition", "notice", "Rescanned", server=server)
    # Nor does it help to rewrite what the home remembers of it.
    with Origin.open(archive.home) as origin:
        save_notes(archive.home, "additions", RecentAdditions(str(origin.token), origin.pending))
    assert "later_addition" not in archive.codes()
    summary = standing.summary(archive.home)
    assert "Later additions in all: 1. The newest:\n  a: version 2 was accepted" in summary.text
    assert ("later_addition", "notice") in summary.concerns


def test_the_number_that_could_not_be_checked_follows_the_facts(archive):
    for name in "defg":
        archive.add_bag(name)
    archive.begin()

    def make_unreadable(names):
        for name in names:
            shutil.rmtree(archive.store / name)
            (archive.store / name).symlink_to(name)
        # A look in mid-audit could announce 4, and the next alert would then wait for 8.
        with archive.home.files.lock(concerns_folder(archive.home) / "announce.lock"):
            archive.run("audit", code=3)

    with archive.serving(ICAT_SCHEDULE_AUDIT=0) as server:
        make_unreadable("ab")
        archive.await_mail("2 packages could not be checked")
        make_unreadable("cde")
        archive.await_mail("5 packages could not be checked")
        words = "5 packages could not be checked"
        assert_concern(archive.home, "package_unchecked", "warning", words, server=server)
    # The next alert waits for 8, and the count that is shown does not.
    make_unreadable("f")
    assert "package_unchecked" not in standing.alerted(archive.home)
    assert_concern(archive.home, "package_unchecked", "warning", "6 packages could not be checked")


def test_a_scheduled_audit_keeps_the_bags_that_were_never_registered(archive):
    archive.register_store()
    stray = archive.add_bag("stray")
    with archive.serving() as server:
        archive.await_level("bag_unregistered", "notice")
        assert_concern(archive.home, "bag_unregistered", "notice", stray, server=server)
        archive.run("register", stray)
        assert "bag_unregistered" not in archive.codes()
    assert archive.mailbox.messages == []


def test_a_recovery_names_the_package_that_it_drops(archive, anna):
    archive.begin(anna)
    await_preserved(archive)
    bag = archive.add_bag("late", folder=archive.inbox)
    with down(*anna.values()):
        archive.run("register", bag, code=3)
    shutil.rmtree(archive.home.catalog)
    assert archive.run("recover", "--yes", "--json").json["dropped"] == ["late"]
    with archive.serving() as server:
        archive.await_mail("A recovery dropped 1 package", bag)
        assert_concern(archive.home, "package_dropped", "warning", "late", server=server)
    archive.run("register", bag)
    assert "package_dropped" not in archive.codes()


@pytest.mark.parametrize("fault", ["quota", "no replay"])
def test_both_sites_say_so_when_a_preserver_falls_behind(archive, settings, fault):
    settings(ICAT_PATIENCE_PEER="1s")
    options, env = ([], {"ICAT_PEERS_QUOTA": "3kB"}) if fault == "quota" else (["--no-worker"], {})
    files = {f"data/{random_bytes(20, b'%d' % n).hex()}": b"%d" % n for n in range(100)}
    write_bag(archive.store, "large", make_bag(files))
    with Server(archive.folder / "erik", *options, env=QUICK | env) as erik:
        enrol(archive.home, {erik.home: (erik.url, "preserver")})
        archive.register_store()
        with archive.serving() as server:
            archive.await_mail("erik")
            [code] = archive.codes().keys() & {"preserver_behind", "peer_failing"}
            assert_concern(archive.home, code, "warning", "erik", server=server)
            cause = "quota" if fault == "quota" else "confirmed nothing yet"
            assert cause in standing.status(archive.home).text
        archive.await_mail(f"copy of {archive.folder.name} is behind")
        assert_concern(Home(erik.home), "origin_behind", "warning", "quota", server=erik)


def test_peers_that_are_down_are_noticed_and_so_is_their_return(archive, peers, settings):
    archive.begin(peers)
    with archive.serving() as server:
        archive.await_well()

        def is_well_everywhere():
            return all(
                one.standing == "ok" for _, one in standing.five_places(archive.home, server)
            )

        def await_peers_in_trouble(number):
            # A round that began earlier may end later, and stands until the next.
            def is_shown():
                page = standing.get(archive.home, "/peers", server)
                return page.is_success and page.text.count("Needs a look") == number

            wait_for(is_shown, f"{number} peers to need a look", 120)

        # The first scheduled seal may come at any moment, and is a notice until it is preserved.
        wait_for(is_well_everywhere, "all five places to be well", 120)
        with down(peers["clara"], peers["dmitri"]):
            archive.await_level("too_few_verifiers", "notice")
            await_peers_in_trouble(2)
            assert archive.mailbox.messages == []
            with archive.home.settings_file.open("a") as file:
                file.write('[patience]\npolicy = "1s"\n')
            archive.await_mail("Too few verifiers answer", "clara, dmitri")
            assert_concern(archive.home, "too_few_verifiers", "warning", server=server)
        archive.await_well()
        await_peers_in_trouble(0)


def test_a_deleted_list_of_peers_stays_a_warning(archive, anna):
    archive.begin(anna)
    roster_file(archive.home).unlink()
    archive.run("seal")
    with archive.serving() as server:
        archive.await_mail("The list of this site's peers is gone")
        assert_concern(archive.home, "peers_gone", "warning", server=server)
    later = site_standing(archive.home, time.time() + 2 * WEEK)
    assert "peers_gone" in [one.code for one in later.concerns]


def test_an_edited_result_is_damage(archive):
    archive.begin()
    archive.spoil("a")
    archive.run("audit", code=1)
    with closing(sqlite3.connect(archive.home.audit_log / "ledger.sqlite")) as log, log:
        log.execute("UPDATE copies SET result = 'ok'")
    assert ("package_damaged", "damage") in standing.summary(archive.home).concerns
    with closing(sqlite3.connect(archive.home.audit_log / "ledger.sqlite")) as log, log:
        log.execute("UPDATE copies SET result = 'ok'")
        log.execute("UPDATE checks SET result = 'ok'")
    assert_concern(archive.home, "results_lost", "damage", "edited")


def test_the_routes_need_a_login_and_give_what_the_command_gives(archive):
    archive.begin()
    with Server(archive.home, "--no-worker", env={"ICAT_SCHEDULE_ENABLED": "false"}) as server:
        for path in ("/api/v1/status", "/api/v1/package?id=a"):
            assert httpx.get(server.url + path, trust_env=False).status_code == 401
        given = standing.get(archive.home, "/api/v1/status", server).json()
        assert given == icat(archive.home.path, "status", "--json", env=server.env).json
        [copy] = standing.get(archive.home, "/api/v1/package?id=a", server).json()["copies"]
        assert (copy["result"], copy["latest"]["place"]) == ("ok", str(archive.store / "a"))
