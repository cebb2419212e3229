"""Snapshot and plan in, setpoints out. No socket, file or wall clock."""
