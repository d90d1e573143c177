"""The means of Pauli terms, and their errors with the setting as the independent unit."""
