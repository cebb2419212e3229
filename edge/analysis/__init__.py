"""Backtests, sizing and reports."""
