"""The embedded store, the outbox and InfluxDB."""
