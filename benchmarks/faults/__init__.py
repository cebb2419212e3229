"""Throws seeded mixes of faults at the real controller, on a fake clock and a simulated plant."""
