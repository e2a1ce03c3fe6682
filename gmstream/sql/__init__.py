"""SQL over streams, and MySQL's protocol. It needs the extra `sql`. Start at `statement.py`."""
