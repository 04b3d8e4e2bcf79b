"""Regression on multiple imputations, at one site and across sites.

A *formula* names an outcome and its *terms*. `analyze` fits it to each *imputation* of a completed table and
*pools* the fits by Rubin's rules. A site's pooled coefficients travel as `SiteEstimates`, and `combine` gives
the meta-analysis of several sites.

Start reading at `analyze.py`, which runs these steps:

    formula.py      parse the formula
    table.py        take its columns, and their imputations, from a completion
    design.py       code categories and interactions as a design matrix
    compatible.py   redraw the gaps so that they follow the model's curves, interactions and hazard
    fitting.py      fit one imputation with statsmodels, and recognise a model that cannot be fitted
    pooling.py      apply Rubin's rules
    results.py      present the coefficients

`sensitivity.py` shifts the imputed values. Across sites, `release.py` decides whether a site's estimates
(`record.py`) may leave as an *answer*, `answers.py` writes and explains its file, `combine.py` joins those
that `matching.py` accepts, and `forest.py` draws them. `formula.py`, `record.py` and `answers.py` import no
numerical library, so the wire format can use them.
"""
