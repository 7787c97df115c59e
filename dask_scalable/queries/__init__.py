"""Queries: from SQL to regions of a table, and their totals under a density or over rows. It needs no compiler."""
