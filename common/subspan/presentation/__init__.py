"""Shows results to people, as plots and as HTML views for notebooks.

Start with `plots.py`, which chooses the plot for a result: `series`, `tables` or `heat_maps`. They share
the figure and its colours (`canvas`), and draw an *excerpt*, the part of a result that they have room for.

`notebook.py` has the HTML building blocks. A report, a summary and a representation each build their own
view from them, so this package depends only on `subspan.data`. Only the plots import Matplotlib.
"""
