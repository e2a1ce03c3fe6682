"""Lines of text: CSV and logs. `detection.py` chooses a `LineFormat`, which reads them."""
