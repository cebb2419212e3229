"""Payloads, waveform analysis, and the snapshot with its freshness."""
