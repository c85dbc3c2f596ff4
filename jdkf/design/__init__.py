"""Tuning a filter's gains, and storing the result."""
