"""Stored outcomes and every estimate made from them. Nothing here knows a backend."""
