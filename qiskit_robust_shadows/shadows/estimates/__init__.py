"""What can be asked of a shadow: expectation values, fidelities and purities."""
