"""Signing in to brokers: with tokens, and again before each session expires."""
