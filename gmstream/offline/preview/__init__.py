"""Shows what a stream's settings make of a few messages, or `count`'s of a few rows.

Decoding and validation are the worker's own. This package only observes them, and reports.
"""
