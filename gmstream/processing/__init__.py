"""Fetching, decoding and folding messages; closing windows and publishing them."""
