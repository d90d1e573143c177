"""What an observable becomes in a shadow whose gate noise is absorbed."""

import numpy as np
from scipy import sparse

from ...core.observables import PauliSums
from ...noise.absorption import Absorption
from ...noise.insertions import check_overhead
from ..statistics.uncertainty import ErrorBudget


def absorbed_sums(
    absorption: Absorption, sums: PauliSums, share: float, budget: ErrorBudget
) -> tuple[PauliSums, sparse.csr_array]:
    """Return the sums to measure, and the observables' own coefficients on the same terms.

    Truncation and the error of learned noise enter the budget, times ``share``.
    """
    found = absorption.absorb(sums)
    check_overhead(found.overheads.max(), absorption.max_overhead, 1e4, "an error of 0.01")
    letters, coefficients = found.sums.letters, found.sums.coefficients
    columns, width = list(absorption.columns), letters.shape[1]
    unread = np.delete(letters, columns, axis=1).any(axis=1)
    budget.truncation += share * (found.truncation + coefficients.power(2) @ unread)
    for noise, slopes in found.slopes.items():
        if noise.spread.size:
            budget.add_vectors("noise", noise.source, share * slopes @ noise.spread)
    read = PauliSums(letters[~unread], coefficients[:, ~unread], sums.constants)
    both = PauliSums.stack([read, sums.placed(columns[: sums.num_qubits], width)])
    measured = PauliSums(both.letters, both.coefficients[: len(sums)], sums.constants)
    return measured.on_columns(columns), both.coefficients[len(sums) :]
