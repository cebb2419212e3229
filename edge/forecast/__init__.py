"""Load and PV forecasts that learn from the site's own history."""
