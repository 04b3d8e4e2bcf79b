"""Shows results to people, as plots and as HTML views for notebooks.

Start with `plots.py`, which chooses the plot for a result: `series`, `tables` or `heat_maps`. Each draws an
*excerpt*, the part of a result that it has room for, with the helpers in `canvas`.

`notebook.py` has the HTML building blocks. A report, a summary and a representation each build their own view
from them, so this package imports none of them. Only the plots import Matplotlib.
"""
