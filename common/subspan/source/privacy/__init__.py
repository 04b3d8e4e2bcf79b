"""Summaries under differential privacy.

A *unit* is what the guarantee protects: one row, or one matrix of a list. Start with `mechanism`. It codes a
table from public facts (`tables`), sums a bounded contribution from each unit (`units`), and adds `noise`.
"""
