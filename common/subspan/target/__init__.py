"""The work at the target: estimators, their mix and their intervals."""
