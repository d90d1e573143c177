"""Time and memory for Hamiltonians of very many terms, on StimSampler with default options.

python -m benchmarks.large_sums [h2o_26q] [h14_28q] [a number of made-up terms ...]

Each case runs in a process of its own. Qiskit's grouping of the same terms is the peer, where its
memory allows.
"""

import logging
import multiprocessing
import resource
import sys
import time
import warnings

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliList, SparsePauliOp

from benchmarks.common import timed
from benchmarks.molecules import generated
from qiskit_robust_shadows import RobustShadowEstimator, ShadowWarning, StimSampler

OCCUPIED = {"h2o_26q": 5, "h14_28q": 7}
MOST_GROUPED = 15_000


def excitations(count, width=28):
    """Double excitations in the Jordan-Wigner encoding, with random coefficients."""
    rng, qubit = np.random.default_rng(0), np.arange(width)
    ends = np.sort(rng.random((count, width)).argsort(axis=1)[:, :4], axis=1)
    x = (qubit[:, None] == ends[:, None]).any(axis=2)
    strings = (qubit[:, None] > ends[:, None]).sum(axis=2) % 2 == 1
    z = np.where(x, rng.random(x.shape) < 0.5, strings)
    return SparsePauliOp(PauliList.from_symplectic(z, x), rng.normal(0, 2e-3, count))


def measure(name, hamiltonian):
    warnings.simplefilter("ignore", ShadowWarning)
    circuit, submitted = QuantumCircuit(hamiltonian.num_qubits), []
    for orbital in range(OCCUPIED.get(name, 0)):
        circuit.x([orbital, orbital + circuit.num_qubits // 2])
    logger = logging.getLogger("qiskit_robust_shadows.execution.executor")
    logger.setLevel(logging.INFO)
    logger.addFilter(lambda _: submitted.append((time.perf_counter(), megabytes())))
    estimator, start = RobustShadowEstimator(StimSampler(), {"seed": 1}), time.perf_counter()
    calls = [timed(lambda: estimator.run([(circuit, hamiltonian)]).result()[0]) for _ in range(3)]
    (cold, first), (warm, _), peak = calls[0], calls[2], megabytes()
    peer = "not run"
    if len(hamiltonian) <= MOST_GROUPED:
        peer = f"{timed(lambda: hamiltonian.group_commuting(qubit_wise=True))[0]:.1f} s"
    print(
        f"| {name} | {len(hamiltonian):,} | {submitted[0][0] - start:.1f} s, {submitted[0][1]:.0f} MB "
        f"| {cold:.1f} s | {warm:.1f} s | {peak:.0f} MB | {first.metadata['shots']:,} shots, "
        f"std {first.data.stds:.3f} | {peer} |",
        flush=True,
    )


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    print("| Case | Terms | First job | Cold | Warm | Peak | Cold run | Qiskit's grouping |")
    for name in sys.argv[1:] or [*OCCUPIED, "20000", "200000"]:
        hamiltonian = excitations(int(name)) if name.isdigit() else generated(name)
        process = multiprocessing.get_context("forkserver").Process(
            target=measure, args=(name, hamiltonian)
        )
        process.start()
        process.join()
