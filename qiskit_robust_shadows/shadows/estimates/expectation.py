"""Expectation values of sums of Paulis, and reduced density matrices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.quantum_info import DensityMatrix
from scipy import sparse

from ...core.arrays import Array
from ...core.messages import warn
from ...core.observables import PauliSums, label
from ...core.pauli_basis import all_letters, from_pauli_coefficients
from ..data import CalibratedMeans, ShadowData, on_columns
from ..statistics.means import Means, check_method, median_penalty
from ..statistics.uncertainty import ErrorBudget
from .physical import warn_if_unphysical

MAX_DENSITY_QUBITS = 6
_SUSPECTS = 8
_FEW_SETTINGS, _MANY_SHOTS = 20, 100


@dataclass
class Expectations:
    """Estimates of some observables, with the terms and the errors behind them."""

    values: Array
    unmitigated: Array
    budget: ErrorBudget
    means: CalibratedMeans
    sums: PauliSums


def expectations(
    data: ShadowData, sums: PauliSums, method: str = "hits", num_groups: int = 10
) -> Expectations:
    """Estimate observables whose qubits are the shadow's columns."""
    check_method(method)
    means = CalibratedMeans(
        data, sums.letters, method == "hits", method=method, num_groups=num_groups
    )
    weights = sums.coefficients
    values, penalty = weights @ means.values, 1.0
    if method == "median_of_means":
        if not data.is_uniform:
            raise ValueError("A median of means needs random settings. For Tailored use 'hits'.")
        values, penalty = means.median_of_means(weights, num_groups), median_penalty(num_groups)
        if (abs(weights).sign() @ means.hits)[np.diff(weights.indptr) > 0].min(
            initial=np.inf
        ) < 5 * num_groups:
            warn(
                "A group has fewer than five hits on average, which biases the median of means "
                "towards 0. Lower num_groups, or use method='hits'."
            )
    budget = ErrorBudget(len(sums))
    means.add_sampling_error(budget, penalty * weights, "state")
    means.add_shared_errors(budget, weights)
    budget.unknown += abs(weights) @ (means.hits == 0)
    unmitigated = weights @ means.raw_values
    return Expectations(values + sums.constants, unmitigated + sums.constants, budget, means, sums)


def _check_terms(data: ShadowData, means: Means, qubits: Sequence[int], width: int) -> None:
    """Test the terms that lie furthest outside ±1, on their own."""
    excess = (abs(means.values) - 1) * means.hit_shots**0.5 / means.mean_scale
    suspects = np.argsort(-excess)[: min(np.count_nonzero(excess > 0), _SUSPECTS)]
    if not len(suspects) or not all(counted[suspects].all() for counted in means.counted):
        return
    singles = sparse.eye_array(len(suspects), format="csr")
    found = expectations(data, PauliSums(means.terms[suspects], singles, np.zeros(len(suspects))))
    stds = found.budget.std()
    worst = ((abs(found.values) - 1) / stds).argmax()
    name = label(on_columns(means.terms[suspects[[worst]]], qubits, width)[0])
    warn_if_unphysical(data, f"The term {name}", found.values, stds, 1)


def warn_of_faults(
    data: ShadowData, found: Expectations, qubits: Sequence[int], width: int
) -> None:
    """Warn of too few settings, and impossible values. Column ``i`` is the user's ``qubits[i]``."""
    means, constants = found.means, found.sums.constants
    most = abs(found.sums.coefficients).sum(axis=1)
    outside = abs(found.values - constants) > most
    what = "Apart from its constant, an observable" if constants[outside].any() else "An observable"
    if not warn_if_unphysical(data, what, found.values - constants, found.budget.std(), most):
        _check_terms(data, means, qubits, width)
    for what, records in [("state", data.records)] + [
        ("calibration", calibration.records) for calibration in data.calibrations if calibration
    ]:
        count = sum(map(len, records))
        if count < _FEW_SETTINGS and any(r.shots_per_setting > _MANY_SHOTS for r in records):
            warn(
                f"The {what} has only {count} settings, each of many shots. Their few Pauli frames "
                "may not average asymmetric noise out, and the std can be far too small. Spread "
                f"the shots over at least {_FEW_SETTINGS} settings."
            )
    unhit = means.terms[means.hits == 0]
    if not len(unhit):
        return
    cure = (
        "Measure more settings, or aim them with Tailored."
        if data.is_uniform
        else "Tailored settings cover only the observables that they were aimed at, and only if "
        "there are enough of them. Add these terms to Tailored, or raise the number of settings."
    )
    warn(
        f"No setting hit {len(unhit)} of the Pauli terms, such as "
        f"{label(on_columns(unhit[:1], qubits, width)[0])}. They count as 0, and their whole "
        f"range is in the std. {cure}"
    )


class DensityMatrixEstimate(DensityMatrix):
    """A Qiskit ``DensityMatrix`` that also knows its error.

    Attributes:
        std: For each entry of the raw estimate, the root mean square size of its complex error.
    """

    def __init__(self, data: Array, std: Array) -> None:
        super().__init__(data)
        self.std = std

    @property
    def value(self) -> Array:
        """The matrix, under the name that an ``Estimate`` gives it."""
        return self.data


def density_entries(columns: Sequence[int], width: int) -> PauliSums:
    """The real parts of all matrix entries on some columns, then the imaginary parts."""
    size = len(columns)
    if not 1 <= size <= MAX_DENSITY_QUBITS:
        raise ValueError(f"A density matrix needs 1 to {MAX_DENSITY_QUBITS} qubits, not {size}.")
    letters = all_letters(size)
    powers = 1 << np.arange(size)
    x, z = (letters & 1) @ powers, (letters >> 1) @ powers
    ket = np.arange(2**size)[:, None]
    entries = 1j ** np.bitwise_count(x & z) * (-1.0) ** np.bitwise_count(ket & z) / 2**size
    places = ((ket ^ x) << size | ket).ravel(), np.tile(np.arange(4**size), 2**size)
    table = sparse.csr_array((np.round(entries, 12).ravel(), places))
    parts = sparse.vstack([table.real, table.imag], format="csr")
    parts.eliminate_zeros()
    return PauliSums(on_columns(letters[1:], columns, width), parts[:, 1:], parts[:, [0]] @ [1.0])


def density_matrix(found: Expectations, physical: bool) -> DensityMatrixEstimate:
    """Assemble the estimates of :func:`density_entries`."""
    coefficients = np.append(1, found.means.values)
    size = int(np.sqrt(len(coefficients)))
    matrix = from_pauli_coefficients(coefficients) / size
    if physical:
        # The nearest state in Frobenius norm keeps the eigenvectors, and shifts the spectrum.
        spectrum, vectors = np.linalg.eigh(matrix)
        shift = ((np.cumsum(spectrum[::-1]) - 1) / np.arange(1, size + 1)).max()
        matrix = (vectors * np.maximum(spectrum - shift, 0)) @ vectors.conj().T
    return DensityMatrixEstimate(matrix, np.hypot(*found.budget.std().reshape(2, size, size)))
