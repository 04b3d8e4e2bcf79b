"""Combine the candidate models into one ensemble by cross-validation. Start with `selection.py`.

`gaps.py` classifies the target's gaps, and `folds.py` holds out cells in the same shapes. `trials.py` tests
each model on them. `weighting.py` weights the models by the methods of `stacking.py`, and `calibration.py`
corrects the intervals. The result is an `Ensemble` (`mixture.py`). A *stratum* is a group of cells that share
the same weights.
"""
