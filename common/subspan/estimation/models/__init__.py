"""The statistical models that fill gaps. Start with the contract in `base.py` and the example in `means.py`.

A model learns from a `Sample` of observed cells and from the sites' `Priors`. A *true entry* is a cell's
value without measurement noise. `subspan.estimation.routing` decides which models are tried on which data.
"""
