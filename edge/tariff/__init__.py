"""Prices over time, and bills."""
