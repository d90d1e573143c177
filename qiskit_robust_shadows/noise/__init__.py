"""Gate noise: layers, Pauli-Lindblad models and light cones. Nothing here knows a backend."""
