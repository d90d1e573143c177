"""The package's own simulation, and its reading of Aer's noise models."""
