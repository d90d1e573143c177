"""Draws the README's picture from what ``benchmarks.pec beside_runtime`` has measured."""

import json

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import OUTPUT, rms

TOOLS = {
    "without": "Readout mitigation only",
    "runtime": "Runtime's Estimator, level 2",
    "ours": "RobustShadowEstimator, pec=True",
}
NAMES = ["5 qubits, 4 steps", "5 qubits, 12 steps", "H2, UCCSD", "10 qubits, 4 steps"]

errors = [json.loads((OUTPUT / f"pec {name}.json").read_text()) for name in NAMES]
figure = Figure((7.5, 3.2), layout="constrained")
axes = figure.subplots()
for offset, (tool, label), colour in zip(
    (-1, 0, 1), TOOLS.items(), ("0.7", "C1", "C0"), strict=True
):
    places, heights = np.arange(len(NAMES)) + 0.28 * offset, [rms(own[tool]) for own in errors]
    axes.bar_label(axes.bar(places, heights, 0.26, label=label, color=colour), fmt="%.2g")
axes.set_xticks(range(len(NAMES)), NAMES)
axes.set(yscale="log", ylabel="RMS error of the energy", title="200,000 shots on a fake IBM device")
axes.margins(y=0.15)
figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
figure.savefig(OUTPUT / "mitigation.png", dpi=90)
