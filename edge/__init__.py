"""An edge controller for a site with PV and a battery."""
