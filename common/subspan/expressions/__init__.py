"""The expression language of dictionaries and model formulas.

An *expression*, such as `weight / (height / 100) ** 2` or `smoker == 'yes' and age >= 18`, may travel from a
coordinator to a site. It is therefore data and never code: `parsing` accepts column names, numbers, quoted
levels, arithmetic, comparisons, logic and a fixed list of functions, and refuses everything else.
`evaluation` computes a parsed expression on NumPy arrays. Only `evaluation` imports NumPy, so settings can be
validated without it.
"""
