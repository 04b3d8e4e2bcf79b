"""The node: the service at a site that summarises its data and delivers the summary to a coordinator.

The *steward* is the person who decides what may leave the site. A *recipe* is a hash of everything that a
summary is computed from. A *standing approval* lets later summaries of the same kind leave without review.

Start with `node`, the main loop. It uses `preparation` to turn the data (`source`) into a summary (`site`),
and `sender` to deliver that if `consent` allows it. `state` records what was computed and released. `status`
is what the steward sees, on the page and in the API that `server` serves.
"""
