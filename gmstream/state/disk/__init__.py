"""Panes on disk: those that do not fit in memory, and snapshots for a quick restart."""
