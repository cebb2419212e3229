"""The results of `report`, `backtest` and `size` as one HTML file, and as CSV."""
