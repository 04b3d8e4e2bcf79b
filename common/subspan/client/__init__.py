"""The Python client of a coordinator, which users know as `subspan.Client`.

`client.Client` is assembled from parts: `base` (the connection and the study), `administering` (studies and
tokens), `completing` (a target that is sent and not kept) and `storing` (a target kept at the coordinator).
Every call goes through `transport`, which retries and explains failures. `answers` makes the coordinator's
answer behave like a local result. The bodies that are sent and received are defined in `subspan.protocol`.

Numerical libraries are imported only by the calls that need them, so that the command starts quickly.
"""
