"""Users' files: the site file, series and tariffs."""
