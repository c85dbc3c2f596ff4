"""Comparing filters, and showing the results."""
