"""The command line and the figure that each paper's script has."""

import argparse
import sys
import warnings

import matplotlib
from matplotlib import pyplot

from benchmarks.common import OUTPUT
from qiskit_robust_shadows import RobustShadowSampler, ShadowWarning

matplotlib.use("Agg")


def measure(mode, circuit, settings, shots=1, seed=1, **options):
    options |= {"num_settings": settings, "shots_per_setting": shots, "seed": seed}
    return RobustShadowSampler(mode, options).run([circuit]).result()[0].shadow


def main(name, figures):
    """Run ``figures``, a dict from each function to its number of panels."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--quick", action="store_true", help="few samples, to see that it runs")
    quick = parser.parse_args().quick
    if quick:
        warnings.simplefilter("ignore", ShadowWarning)
    rows = -(-sum(figures.values()) // 3)
    figure, grid = pyplot.subplots(rows, 3, figsize=(13, 3.3 * rows), layout="constrained")
    panels = iter(grid.ravel())
    for draw, count in figures.items():
        axes = [next(panels) for _ in range(count)]
        draw(quick, *axes)
        for ax in axes:
            if ax.get_legend_handles_labels()[0]:
                ax.legend(fontsize=7)
    for ax in panels:
        ax.remove()
    OUTPUT.mkdir(exist_ok=True, parents=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=80)
    print(f"Drew {OUTPUT / name}.png")
