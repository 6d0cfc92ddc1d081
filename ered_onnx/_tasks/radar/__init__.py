"""Despeckling of radar scenes and their time series."""
