"""Runs stratafs beside its peers and reports ratios."""
