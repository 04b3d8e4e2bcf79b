"""The work at the coordinator: merge many summaries into one representation.

Each *side* (the rows or the columns) is merged separately. Its *barycenter* is the weighted mean of the
sites' projectors. An *entry* of a side is one row or column, and its *support* is the number of sites that
have it. A site's *affinity* is the share of its subspace that lies in the barycenter of the others.

A summary is *set aside* if its labels or settings are incompatible, and a site is *left out* of a side if its
affinity is too low. A side or an entry is *withheld* if its support is below the study's minimum.

Start with `integrate`, which calls `axes`, `merging` and `selection` in that order. The sites' moments are
merged by `pooling` into the model that `study_moments` defines.
"""
