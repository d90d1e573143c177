"""Draws the README's picture."""

from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.common import OUTPUT, ghz
from qiskit_robust_shadows import RobustShadowEstimator
from qiskit_robust_shadows.visualization import plot_mitigation

labels = ["ZZ", "XX", "-YY"]
observables = [{"ZZ": 1}, {"XX": 1}, {"YY": -1}]
estimator = RobustShadowEstimator(FakeManilaV2(), {"seed": 1})
result = estimator.run([(ghz(2), observables)], precision=0.01).result()[0]
figure = plot_mitigation(result, observables, exact=1, labels=labels)
figure.set_size_inches(6, 2.4)
figure.axes[0].set(title="A Bell pair on FakeManilaV2", xlabel="")
figure.axes[0].legend(loc="center left", bbox_to_anchor=(1, 0.5))
OUTPUT.mkdir(exist_ok=True, parents=True)
figure.savefig(OUTPUT / "mitigation.png", dpi=90)
