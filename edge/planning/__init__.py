"""The two stages: forecasts and prices in, checked plans out."""
