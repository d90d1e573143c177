"""Third moments: their time beside a purity's, and the p3-PPT test on trapped ions.

The ions' data are read from $ROBUST_SHADOWS_DATA/brydges2019, and skipped without it.
"""

import os
from pathlib import Path

import numpy as np

from benchmarks.common import ghz, timed
from qiskit_robust_shadows import ClassicalShadow, LocalHaar, RobustShadowSampler


def ppt_ratio(shadow):
    return shadow.moment(2, range(4)).value ** 2 / shadow.moment(3, range(4), [0, 1]).value


def times(name, ensemble):
    options = {"ensemble": ensemble, "shots_per_setting": 1, "seed": 1}
    shadow = RobustShadowSampler(options=options).run([ghz(6)], shots=10**5).result()[0].shadow
    for what, ask in (
        ("moment(3)", lambda: shadow.moment(3)),
        ("distilled_expectation", lambda: shadow.distilled_expectation("X" * 6)),
        ("purity", shadow.purity),
    ):
        seconds, found = timed(ask)
        print(f"6 qubits, 10⁵ {name} snapshots, {what}: {found:.3f} in {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    times("Clifford", "local")
    times("Haar", LocalHaar())
    path = Path(os.environ.get("ROBUST_SHADOWS_DATA", "")) / "brydges2019" / "brydges_10ions.npz"
    if path.exists():
        with np.load(path) as data:
            for unitaries, bits in zip(data["unitaries"], data["bits"], strict=True):
                found = ClassicalShadow.from_unitaries(unitaries[:, :4], bits[..., :4]).estimate(
                    ppt_ratio
                )
                print(f"p₂²/p₃ = {found:.2f}", flush=True)
