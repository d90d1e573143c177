"""The Qiskit face: estimator, sampler, options, job and shot budget."""
