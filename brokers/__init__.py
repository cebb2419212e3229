"""Mosquitto configuration, and starting a local broker."""
