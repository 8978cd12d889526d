"""Enrol sites with each other, as their administrators would."""

from icat_plugin.base.home import Home
from icat_plugin.enrolment import accept_origin, add_peer
from icat_plugin.peers.identity.keys import Signer
from icat_plugin.peers.identity.site import is_set_up, set_up_site

ROLES = {"anna": "preserver", "boris": "preserver", "clara": "verifier", "dmitri": "verifier"}


def card_of(home):
    return Signer.load(Home.find(home)).card


def enrol(origin, peers):
    """`peers` maps each peer's home to its URL and role. A new site is named after its folder."""
    origin = _set_up(origin)
    for home, (url, role) in peers.items():
        peer = _set_up(home, url)
        accept_origin(peer, card_of(origin), role)
        add_peer(origin, card_of(peer), role)


def _set_up(home, url=None):
    home = Home.find(home)
    set_up_site(home, None if is_set_up(home) else home.path.name, url)
    return home
