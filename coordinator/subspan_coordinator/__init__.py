"""The coordinator: the service that collects the sites' summaries, integrates them and completes targets.

A *study* is a group of sites that share settings. Its *members* are sites, which deliver summaries, and
analysts, who only complete targets. The *representation* is the integration of a study's summaries.

Start with `server`, which builds the application, and `service`, which holds its parts. A request passes
through `web` to `routes` (the REST API) or `pages`. Both use `actions`, which keep state in `store` and
compute in `work`.
"""
