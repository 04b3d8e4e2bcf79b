"""Estimation fills the gaps of one data set, the *target*, with help from the sites' representation.

Start with `complete.py`, which fits a model and then applies it to the same data:

1. `fitting.py` fits an `Encoder`, which turns columns into numeric *variables* in *working units* (mean 0
   and variance 1), and an ensemble of the models that `routing.py` chooses.
2. `predictor.py` applies the result to rows, and `decoding.py` returns its answers to the data's units.
3. `completion.py` and `report.py` are what the user sees.

A *side* is the rows (0) or the columns (1). A fit is *row-wise* if it treats each row independently. It then
holds only parameters, and can fill rows that it was not trained on.
"""
