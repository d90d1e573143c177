"""Variance times shots on exact ground states: noiseless, no calibration, pilots counted.

The variance is computed exactly for the settings that each run chose. The published Hamiltonians
are used where ROBUST_SHADOWS_DATA has them, and PySCF generates the rest.
"""

import numpy as np

from benchmarks.molecules import ExactVariance, generated, ground_state, published
from qiskit_robust_shadows import RobustShadowEstimator

SHOTS, RUNS = 2e5, 5


def measure(name, hamiltonian):
    _, amplitudes, circuit = ground_state(hamiltonian)
    exact = ExactVariance(hamiltonian, amplitudes)
    grouping = exact.of_equal_groups(hamiltonian)
    rows, product = [], grouping / 6
    for seed in range(RUNS + 1):
        estimator = RobustShadowEstimator(options={"calibration": False, "seed": seed})
        precision = np.sqrt(product / SHOTS)
        result = estimator.run([(circuit, hamiltonian)], precision=precision).result()[0]
        shots = result.metadata["shots"]
        product = exact.of_shadow(result.shadow) * shots
        rows.append((product, result.data.stds**2 * shots, shots, len(result.metadata["job_ids"])))
    # The first run only finds the precision that takes the shots wanted.
    products, reported, shots, jobs = np.array(rows[1:]).T
    print(
        f"| {name} | {products.mean():.3g} ({products.min():.3g} to {products.max():.3g}) | "
        f"{reported.mean():.3g} | {grouping:.3g} | {shots.mean():.0f} | {jobs.max():.0f} |",
        flush=True,
    )


if __name__ == "__main__":
    print("| Molecule | Exact | From our std | Equal-shot grouping | Shots | Most jobs |")
    for name in ("h2_8q", "lih_12q", "beh2_14q", "h2o_14q"):
        measure(name, published(name) or generated(name))
    measure("h4_8q", generated("h4_8q"))
    measure("lih_12q, parity encoding", generated("lih_12q", parity=True))
