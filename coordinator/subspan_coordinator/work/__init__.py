"""The computations that the coordinator hands to worker processes, and the caches of their results.

A *task* is a function that runs in a worker (`tasks`), and a *job* is one call of a task (`jobs`). Start with
`integrator`, which turns a study's summaries into its representation.
"""
