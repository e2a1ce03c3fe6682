"""Lines of text to columns, for files and messages alike: CSV, logs and patterns.

`detection.py` chooses a `LineFormat`. The format cuts text into sections, and reads each of them.
"""
