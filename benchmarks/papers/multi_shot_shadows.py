"""Figs. 2 to 4 of Zhou and Liu, "Performance analysis of multi-shot shadow estimation".

Settings are independent, so M times the variance is the variance of one setting's estimate. That
is measured on many settings at once, in place of the paper's 2,000 repeats for each M.
"""

import numpy as np

from benchmarks.common import ghz
from benchmarks.papers.figures import main, measure
from qiskit_robust_shadows import StimSampler, planning
from qiskit_robust_shadows.visualization import plot_cost_landscape

SHOTS = [1, 4, 16, 64]


def shadow_of(circuit, settings, shots, ensemble="local"):
    return measure(
        StimSampler(), circuit, settings, shots, shots, ensemble=ensemble, calibration=False
    )


def figure_2(quick, by_shots, by_weight):
    settings = 1000 if quick else 50_000
    shadows = [shadow_of(ghz(5), settings, shots) for shots in SHOTS]
    wide, weights = shadow_of(ghz(8), 2 * settings, 64), [2, 4] if quick else [2, 4, 6]
    for index, (letter, mean) in enumerate((("Z", 1), ("X", 0))):
        found = [settings * s.expectation("III" + 2 * letter, "mean").std ** 2 for s in shadows]
        theory = planning.pauli_variance(2, mean, 1, np.array(SHOTS))
        by_shots.loglog(SHOTS, found, "o", color=f"C{index}", label=f"{2 * letter}, ⟨P⟩ = {mean}")
        by_shots.loglog(SHOTS, theory, ":", color=f"C{index}")
        print(
            f"Fig. 2, {2 * letter}: measured over Eq. 13 {np.round(found / theory, 2)} at K = {SHOTS}"
        )
        found = [
            2 * settings * wide.expectation((letter * w).rjust(8, "I"), "mean").std ** 2
            for w in weights
        ]
        theory = np.array([planning.pauli_variance(w, mean, 1, 64) for w in weights])
        by_weight.semilogy(weights, found, "o", color=f"C{index}", label=f"{letter} strings")
        by_weight.semilogy(weights, theory, ":", color=f"C{index}")
        print(
            f"Fig. 2, {letter} strings: measured over Eq. 13 {np.round(found / theory, 2)} at weights {weights}"
        )
    by_shots.set(title="Fig. 2: M × variance, Eq. 13 dotted", xlabel="K")
    by_weight.set(title="Fig. 2: M × variance at K = 64", xlabel="weight")


def figure_3(quick, by_shots, by_width):
    settings = 100 if quick else 3000
    for quarters, name in enumerate(("0", "π/2", "π")):
        state = ghz(5)
        state.rz(quarters * np.pi / 2, 0)
        found = [
            settings * shadow_of(state, settings, k, "global").fidelity(ghz(5)).std ** 2
            for k in SHOTS
        ]
        by_shots.semilogx(SHOTS, found, "o-", label=f"θ = {name}")
        print(f"Fig. 3, θ = {name}: M × variance {np.round(found, 2)} at K = {SHOTS}", flush=True)
    widths = [2, 3] if quick else [2, 4, 6, 8]
    shadows = [shadow_of(ghz(width), settings, 32, "global") for width in widths]
    for name, question in (
        ("fidelity", lambda s: s.fidelity(ghz(s.num_qubits))),
        ("ZZ", lambda s: s.expectation("ZZ", "mean", qubits=[0, 1])),
    ):
        found = [settings * question(shadow).std ** 2 for shadow in shadows]
        by_width.semilogy(widths, found, "o-", label=name)
        print(f"Fig. 3, {name}: M × variance {np.round(found, 1)} at n = {widths}")
    by_shots.set(title="Fig. 3: M × variance of the fidelity", xlabel="K", ylim=0)
    by_width.set(title="Fig. 3: M × variance at K = 32", xlabel="qubits")


def figure_4(_, ax):
    costs = {"setting_cost": 1000, "shot_cost": 1, "budget": 4.4e5}
    plot_cost_landscape(2, 0.2, **costs, ax=ax)
    ax.set_title("Fig. 4: weight 2, ⟨P⟩ = 0.2")
    print(
        f"Fig. 4: {planning.best_allocation(2, 0.2, **costs)}, at K = 1 {planning.pauli_variance(2, 0.2, 439, 1):.3f}"
    )


if __name__ == "__main__":
    main("multi_shot_shadows", {figure_2: 2, figure_3: 2, figure_4: 1})
