"""The Qiskit face: estimator, sampler, pubs, job and results."""
