"""The topics of the site's standing. Each module is found by this folder, and lists its `TOPICS`.

How to add a concern. Take the first way that fits:

1. Your code runs into a failure, in any package. Call `icat_plugin.concerns.keep_concern` there,
   and `end_concern` where it sees the same thing work. Nothing else is needed.
2. The concern follows from what is stored. Add a `Topic` here, with two functions:

       def gather(look: Look) -> Facts                           # reads the home, asks nobody
       def concerns(facts: Facts, now: float) -> Iterable[Concern]   # no I/O

   `Facts` is a type of your own. `gather` must be quick with 100,000 packages, unless
   `look.is_thorough`. If it raises, that is itself a warning, and the other topics go on.
3. Somebody has to go and look, at a store or a bucket. Also give it `watch(home)`, which `serve`
   calls when it starts and every five minutes. It stores what it learns, by either way above.

Give a failure that may pass by itself `since` and `patience`. Never raise the alert yourself:
`tasks.alerts.concerns.announce_concerns` does it, and a job may call that to have it done at once.
List the code in docs/alerts.md, and test it with `tests.support.standing.assert_concern`.

A topic can also say that the catalog is held outside the site, as a locked bucket does: give its
`Facts` a field `held_outside` of the type `HeldOutside`.
"""
