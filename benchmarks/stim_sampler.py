"""StimSampler beside Aer's stabilizer method: a noisy 50-qubit GHZ sweep, M = 1,000 and K = 100."""

import numpy as np
from qiskit.circuit import ParameterVector
from qiskit_aer.primitives import SamplerV2

from benchmarks.common import ghz, noise, timed
from qiskit_robust_shadows import StimSampler

circuit, model = ghz(50), noise(0.02, 0.05, cx=0.01)
angles = iter(ParameterVector("angle", 100))
for qubit in range(50):
    for _ in range(2):
        circuit.rz(next(angles), qubit)
        circuit.sx(qubit)
circuit.measure_all()
pubs = [(circuit, np.random.default_rng(0).integers(4, size=(1000, 100)) * np.pi / 2, 100)]
aer = SamplerV2(options={"backend_options": {"method": "stabilizer", "noise_model": model}})
ours, _ = timed(lambda: StimSampler(model).run(pubs).result(), 3)
theirs, _ = timed(lambda: aer.run(pubs).result())
print(f"StimSampler {ours:.2f} s, Aer {theirs:.1f} s: {theirs / ours:.0f}× faster")
