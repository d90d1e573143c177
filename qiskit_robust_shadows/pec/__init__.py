"""Probabilistic error cancellation with sparse Pauli-Lindblad noise."""
