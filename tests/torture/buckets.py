"""A site with a locked bucket and no peer, against a thief with its home, key and credentials.

`python -m tests.torture buckets --first-seed N --seeds 1 --trace` replays seed N.
"""

from tests.torture import simulation
from tests.torture.simulation.bucket_story import BucketStory


def long_form(options):
    return simulation.long_form(options, BucketStory)
