"""A Bayesian low-rank model of a matrix, with the sites' directions as the prior of its factors.

    y_ij ~ N(Θ_ij, σ²),      Θ = offset + A B'.

A and B are the *factors*. A has one row for each row of the matrix, and B one for each column. A *component*
is one column of both. The posterior is approximated by independent Gaussians q(A) q(B), and EM learns the
priors, the noise σ² and the rank.

Start with `model.py`. It runs the rounds of `alternation`, each of which updates a `factor` under its
`factor_prior`.
"""
