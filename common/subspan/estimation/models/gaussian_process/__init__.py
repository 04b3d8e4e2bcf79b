"""A Gaussian process over the cells of a matrix, with a covariance that is a sum of Kronecker products.

    y_ij = Θ_ij + noise,      Cov(Θ_ij, Θ_kl) = Σ_t R_t[i, k] C_t[j, l].

R_t says how alike two rows are, and C_t two columns. A *side* is the rows (0) or the columns (1), and a
*term* is one product R_t ⊗ C_t. Each side mixes fixed *components*: smoothness, cycles and the sites'
directions.

Start with `model.py`. It uses `covariance` (the prior), `likelihood` (learning the components' weights) and
`posterior` (means and variances), in that order.
"""
