"""Turn stored outcomes into what each setting saw of each Pauli term."""
