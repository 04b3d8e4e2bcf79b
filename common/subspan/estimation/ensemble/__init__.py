"""Combine the candidate models into one ensemble by cross-validation. Start with `selection.py`.

`gaps.py` classifies the target's gaps, and `folds.py` holds out cells in the same shapes. A *trial* tests
one model on them. `stacking.py` weights the models, and `calibration.py` corrects the intervals. The result
is an `Ensemble` (`mixture.py`). A *stratum* is a group of cells that share the same weights.
"""
