from pathlib import Path

from bagit_hooks.packages.holdings import Holdings
from icat_plugin.origin import Origin
from tests.support.bags import make_bag, payload, write_bag


def results(output):
    return {package["id"]: package["result"] for package in output["packages"]}


def only(output):
    [package] = output["packages"]
    return package


def by_place(output):
    return {Path(package["place"]): package for package in output["packages"]}


def bag_of(*names):
    return make_bag(payload(*names))


def write_bags(store, names):
    return [write_bag(store, name, bag_of(f"{name}.txt")) for name in names]


def package_of(home, package_id):
    with Origin.open(home) as origin:
        return Holdings(origin).get(package_id)


def append(home, *changes):
    """What anybody who can write in the home can do: add (key, value, is_amend), and seal."""
    with Origin.open(home) as origin:
        origin.pad.write(changes)
        origin.seal()
