"""The operating report: what the site's store says of a period."""
