"""The function that gives the standing, and the concerns that any package keeps."""

import pytest

from icat_plugin.base.errors import InconclusiveError
from icat_plugin.base.times import DAY, HOUR
from icat_plugin.concerns import Concern, end_concern, keep_concern, keep_only, kept_concerns
from tasks.alerts.standing import HeldOutside, SiteFacts, TopicFacts, standing
from tasks.settings import PatienceSettings
from tests.support.standing import alerted, assert_concern, assert_no_concern, get

NOW = 1e9


def concern(level="warning", **fields):
    return Concern("disk_gone", level, "A disk is gone", "It is unplugged.", "Plug it.", **fields)


def level_of(*concerns, **facts):
    topic = TopicFacts("given", concerns, lambda given, now: given)
    return standing(SiteFacts(NOW, PatienceSettings(), topics=[topic], **facts)).level


@pytest.mark.parametrize(
    ("since", "level"),
    [
        (NOW - HOUR + 1, "notice"),
        (NOW - HOUR, "warning"),
        (None, "warning"),
        (NOW + DAY, "warning"),
    ],
)
def test_a_failure_waits_only_within_its_time_limit(since, level):
    assert level_of(concern(since=since, patience="store")) == level


def test_the_worst_concern_decides_and_what_cannot_be_read_is_one():
    assert level_of() == "ok"
    assert level_of(concern("notice"), concern("damage", subject="other")) == "damage"
    assert level_of(unreadable=[InconclusiveError("The disk fails.")]) == "warning"


@pytest.mark.parametrize(
    ("held", "codes"),
    [((False, False), ["not_witnessed"]), ((True, False), ["not_preserved"]), ((True, True), [])],
)
def test_any_topic_can_hold_the_catalog_outside(held, codes):
    class Bucket:
        held_outside = HeldOutside(*held)

    topics = [TopicFacts("bucket", Bucket(), lambda facts, now: ())]
    found = standing(SiteFacts(NOW, PatienceSettings(), True, topics))
    assert [one.code for one in found.concerns] == codes


def test_a_kept_concern_shows_everywhere_and_is_announced_each_time_that_it_begins(site):
    name = "<b>\udcff\x1b"
    for _ in range(2):
        keep_concern(site.home, Concern("disk_gone", "warning", "Gone", name, "Plug it.", name))
        assert (alerted(site.home), alerted(site.home)) == (["disk_gone"], [])
        assert_concern(site.home, "disk_gone", "warning", name)
        end_concern(site.home, "disk_gone", name)
        assert alerted(site.home) == []
    assert_no_concern(site.home, "disk_gone")


def test_a_concern_keeps_its_first_time_and_outlasts_damage_to_its_file(site):
    keep_concern(site.home, concern(since=NOW))
    keep_only(site.home, "disk_gone", [concern(), concern(subject="other")])
    keep_only(site.home, "disk_gone", [concern()])
    assert [one.since for one in kept_concerns(site.home)] == [NOW]
    [file] = site.home.path.glob("standing/concerns/*.json")
    file.write_text("Rot.")
    assert [one.level for one in kept_concerns(site.home, "disk_gone")] == ["warning"]
    end_concern(site.home, "disk_gone")
    assert kept_concerns(site.home) == []


def test_a_package_is_not_given_from_a_catalog_that_is_gone(site):
    site.add_bag("maps")
    site.register_store()
    paths = [f"/api/v1/package{query}" for query in ("?id=maps", "?id=%ff", "")]
    assert [get(site.home, path).status_code for path in paths] == [200, 404, 400]
    site.home.catalog.rename(site.inbox)
    assert get(site.home, paths[0]).status_code == 409
    assert get(site.home, "/api/v1/status").json()["standing"] == "damage"
