"""Boosted trees on top of the row model, for tables with curves and interactions. Start with `model.py`.

`features.py` turns rows into what the trees see, and `terms.py` tests cheaply whether anything is curved.
`column.py` trains one column, from the mean and the spread that `regression.py` fits. `outcomes.py` keeps
curves in the imputations. scikit-learn grows the trees, and `forest.py`, the only module that uses it, copies
them into plain arrays.
"""
