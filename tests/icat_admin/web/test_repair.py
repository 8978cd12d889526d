import time

import pytest

from bagit_hooks.operations.accept import accept
from icat_admin.web.pages.actions import repairing
from icat_plugin.jobs.table import Jobs
from tests.support.bags import make_bag, payload, write_bag
from tests.support.servers import wait_for


@pytest.fixture
def copies(site):
    """Two copies of a package, of which only the first lies in a store that allows repairs."""
    bag, spare = (site.register("letters", folder=site.store / name) for name in ("main", "spare"))
    stores = f'[[stores]]\npath = "{bag.parent}"\nrepair = true\n'
    site.home.settings_file.write_text(f'{stores}[[stores]]\npath = "{spare.parent}"\n')
    return bag, spare


def settled(person, page):
    repairs = repairing.repairs_of(person.home)
    wait_for(lambda: not any(one.is_live for one in repairs.recent()), "the repair")
    return person.get(page.response.url)


def plan_by(person):
    key = dict(person.get("/jobs").document.forms[0].form_values())
    return settled(person, person.send("POST", "/repair/plan?id=letters", data=key)), key


def confirm_anyway(person, plan, key):
    return person.send("POST", f"/repair/confirm?{plan.response.url.query.decode()}", data=key)


def test_replacing_an_earlier_version_stays_with_the_command(site, copies):
    bag, spare = copies
    write_bag(spare.parent, "letters", make_bag(payload("forged.txt")))
    accept(site.home, ["letters"], who="eve", reason="Forged", at=str(spare))
    site.audit()
    marta = site.person()
    package = marta.get("/package?id=letters")
    assert "may be the last good copy" in package.text
    assert "An intact copy" not in package.text
    assert "Plan a repair" not in package.text
    plan, key = plan_by(marta)
    assert "needs a review on the server" in plan.text
    assert "by eve: Forged" in plan.text
    assert confirm_anyway(marta, plan, key).status == 409
    assert (bag / "data/letter.txt").exists()


def test_a_store_that_allows_no_repair_gets_a_plan_to_follow_by_hand(site, copies):
    (copies[1] / "data/letter.txt").write_text("Rot.")
    marta = site.person()
    plan, key = plan_by(marta)
    assert "To do by hand" in plan.text
    assert confirm_anyway(marta, plan, key).status == 409
    assert (copies[1] / "data/letter.txt").read_text() == "Rot."


@pytest.mark.parametrize("ending", ["cancelled", "an hour old", "restart"])
def test_a_plan_that_has_ended_writes_nothing(site, copies, monkeypatch, ending):
    (copies[0] / "data/letter.txt").write_text("Rot.")
    marta = site.person()
    plan, key = plan_by(marta)
    assert "Repair 1 copy" in plan.text
    if ending == "cancelled":
        marta.send("POST", plan.document.xpath("//button/@formaction")[0], data=key)
    elif ending == "restart":
        repairing.repairs_of.cache_clear()
    else:
        later = time.time() + repairing.PLAN_LASTS_SECONDS + 1
        monkeypatch.setattr(time, "time", lambda: later)
    assert marta.press(plan, "Repair 1 copy").status == (404 if ending == "restart" else 409)
    assert (copies[0] / "data/letter.txt").read_text() == "Rot."


def test_of_two_plans_for_one_package_only_one_writes_and_no_job_is_involved(site, copies):
    (copies[0] / "data/letter.txt").write_text("Rot.")
    marta, jonas = site.person(), site.person("Jonas")
    (hers, _), (his, _) = plan_by(marta), plan_by(jonas)
    assert "The old bytes are kept" in settled(marta, marta.press(hers, "Repair 1")).text
    assert "Somebody else changed" in settled(jonas, jonas.press(his, "Repair 1")).text
    assert {job.kind for job in Jobs(site.home).recent()} <= {"send-message"}
