"""Evaluates an operator with all 4^n Pauli coefficients on every setting.

Both functions take the target's ``spectrum`` and one weight for each support mask. They return
each setting's weighted sum, and for each support its unweighted total over the settings.
"""

import numpy as np

from ...core.arrays import Array, as_integers, batches, binary_digits
from ...core.cliffords import Z
from ...core.pauli_basis import from_pauli_coefficients, parity_means, pauli_traces, support_indices
from ...ensembles.settings import Settings
from ..readers.entangling import CliffordCircuits
from ..readers.stabilizers import as_masks
from .targets import signed_span


def clifford_overlaps(
    settings: Settings, bits: Array, spectrum: Array, weights: Array
) -> tuple[Array, Array]:
    """List the 2^n Paulis that each setting measures."""
    count, _, size = bits.shape
    preimages = CliffordCircuits(settings, inverse=True).conjugate(Z * np.eye(size, dtype=np.uint8))
    x, z, phase = as_masks(preimages, range(size), count)
    # With its bits spread to every second place, a mask is half of a Pauli's index.
    spread = (binary_digits(np.arange(2**size), size) @ 4 ** np.arange(size)).astype(np.int32)
    table = spectrum[spread[:, None] + 2 * spread].astype(np.float32).ravel()
    per_setting, totals = np.empty(count), np.zeros(2**size)
    for rows in batches(count, 2**18 >> size):
        masks = (x[rows].astype(np.int32), z[rows].astype(np.int32))
        all_x, all_z, signs = signed_span(*masks, phase[rows])
        seen = parity_means(as_integers(bits[rows]), size)
        seen *= table.take(all_x << size | all_z) * signs
        supports = (all_x | all_z).astype(np.intp)
        per_setting[rows] = np.einsum("sp,sp->s", seen, weights.take(supports))
        totals += np.bincount(supports.ravel(), seen.ravel(), 2**size)
    return per_setting, totals


def unitary_overlaps(
    settings: Settings, bits: Array, spectrum: Array, weights: Array
) -> tuple[Array, Array]:
    """Build each snapshot's state ``U†|b>``, and multiply it with the dense operator."""
    count, shots, size = bits.shape
    supports = support_indices(size)
    operator = from_pauli_coefficients(spectrum * weights[supports]).T.astype(np.complex64)
    per_setting, mixture = np.empty(count), np.zeros_like(operator)
    for rows in batches(count, (2**22 >> size) // shots):
        states = _snapshot_states(settings[rows], bits[rows]).reshape(-1, 2**size)
        values = np.einsum("si,si->s", states.conj(), states @ operator).real
        per_setting[rows] = values.reshape(-1, shots).mean(axis=1)
        mixture += states.T @ states.conj()
    return per_setting, np.bincount(supports, spectrum * pauli_traces(mixture).real / shots)


def _snapshot_states(settings: Settings, bits: Array) -> Array:
    count, _, size = bits.shape
    scheme = settings.scheme
    basis = np.arange(2**size)
    states = (as_integers(bits).astype(np.intp)[..., None] == basis).astype(np.complex64)

    def undo_gate(column: int, position: int) -> None:
        view = states.reshape(count, -1, 2, 2**column)
        gate = settings.unitaries(position).conj().astype(np.complex64)[..., None, None]
        zero, one = view[:, :, 0].copy(), view[:, :, 1].copy()
        for row in range(2):
            view[:, :, row] = gate[:, 0, row] * zero + gate[:, 1, row] * one

    for slot, pair in reversed(list(enumerate(scheme.slots))):
        for column, position in zip(pair, scheme.positions(slot), strict=True):
            undo_gate(column, position)
        states *= (1 - 2 * (basis >> pair[0] & basis >> pair[1] & 1)).astype(np.float32)
    for column in range(size):
        undo_gate(column, column)
    return states
