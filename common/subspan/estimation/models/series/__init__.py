"""A model of time series: a mean plus a vector autoregression, for each group of related channels.

    x_t = mean_t + r_t,      r_t = A' z_t + e_t,      e_t ~ N(0, Σ),

where z_t holds averages of the earlier r. A *slot* t is one step on an even grid of time. A *channel* is one
measured series, such as a sensor. A *unit* is one member of a panel, such as a patient or a station.

Start with `model.py`. It finds the side that time runs along (`direction`), and lays the cells out and groups
them (`channels`). Each group then alternates between its `mean`, its `autoregression` and its `gaps`.
"""
