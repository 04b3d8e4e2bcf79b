"""Read dates and times, and work out where the rows or columns of a matrix lie in time.

A *timestamp* is a date with an optional time of day and zone. A *timeline* gives each row or column a
position in time, or on a numbered scale such as age. In a *panel*, the rows are the times of several *units*,
such as patients or stations.

Start with `dates`, which parses timestamps and writes new ones in a file's own format. `timeline` turns
labels into positions, `rows` finds each row's time and unit, and `ordering` sorts an axis for the models.
"""
