"""Raw voltage and current frames from H-type sensors, turned into one reading a second."""
