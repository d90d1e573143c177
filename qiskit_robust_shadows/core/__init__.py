"""Algebra, files and messages that every other part builds on."""
