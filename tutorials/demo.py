"""The energy of H2 on a noisy fake IBM device."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_robust_shadows import RobustShadowEstimator

# STO-3G at 0.735 Å, reduced to two qubits by its symmetries. Electronic energy in Hartree.
hamiltonian = SparsePauliOp(
    ["II", "IZ", "ZI", "ZZ", "XX"], [-1.05237, 0.39794, -0.39794, -0.01128, 0.18093]
)
ground_state = QuantumCircuit(2)
ground_state.ry(-0.2235, 1)
ground_state.x(0)
ground_state.cx(1, 0)

estimator = RobustShadowEstimator(FakeManilaV2(), {"default_precision": 0.004, "seed": 1})
calibrated = estimator.run([(ground_state, hamiltonian)]).result()[0]
estimator.options.pec = True
cancelled = estimator.run([(ground_state, hamiltonian)]).result()[0]
raw = calibrated.shadow.with_calibration(None).expectation(hamiltonian)

print("The energy of H2 on FakeManilaV2, in Hartree")
print(f"  exact               {np.linalg.eigvalsh(hamiltonian.to_matrix())[0]:.4f}")
print(
    f"  unmitigated         {raw.value:.4f} ± {raw.std:.4f}   {calibrated.shadow.num_shots:,} shots"
)
for name, result in (("mitigated", calibrated), ("mitigated with PEC", cancelled)):
    costs = [f"{result.metadata['shots']:,} shots"] + [
        f"{result.metadata[key]:,} {purpose}"
        for key, purpose in (("calibration_shots", "to calibrate"), ("learning_shots", "to learn"))
        if result.metadata.get(key)
    ]
    print(f"  {name:<19} {result.data.evs:.4f} ± {result.data.stds:.4f}   {' + '.join(costs)}")
print("Calibration mends the measurement. PEC also cancels the noise of the circuit's cx gate.")
