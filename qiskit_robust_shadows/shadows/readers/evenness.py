"""Whether local settings from elsewhere are spread as evenly as random ones would be."""

import numpy as np

from ...core.arrays import Array, batches
from ...core.cliffords import Z
from ...ensembles.settings import Settings

# The chance of taking uniformly random settings for uneven ones, which costs only some variance.
_FALSE_ALARMS = 1e-6
# A dependence between qubits shows plainly in this many settings, and a test of all pairs is slow.
_SETTINGS_FOR_PAIRS = 4096


def measured_axes(settings: Settings) -> Array:
    """The unit vector that each setting measures, as (columns, letters X Z Y, settings)."""
    columns = range(settings.scheme.num_qubits)
    return np.array([settings.transfer_matrices(column)[:, Z, 1:].T for column in columns])


def frame_matrices(settings: Settings) -> Array:
    """Each column's mean outer product of its axes, times 3. For even settings it is near 1."""
    if settings.is_clifford:
        width = settings.scheme.num_qubits
        counts = np.zeros((width, 3))
        for rows in batches(len(settings), min(2**18 // width, 2**11)):
            # Sixteen bits hold the sums of so few rows, and add up quickly.
            y, z = ((settings.gates[rows] & bit).sum(0, np.uint16) / bit for bit in (8, 16))
            counts += np.stack([rows.stop - rows.start - y - z, z, y], axis=1)
        return 3 * counts[:, :, None] * np.eye(3) / len(settings)
    axes = measured_axes(settings)
    return 3 * axes @ axes.swapaxes(1, 2) / len(settings)


def is_even(settings: Settings) -> bool:
    """Whether each qubit sees X, Y and Z alike. The score is at worst χ² with two degrees."""
    scores = len(settings) / 3 * ((frame_matrices(settings) - np.eye(3)) ** 2).sum(axis=(1, 2))
    return bool(scores.max() < 2 * np.log(len(scores) / _FALSE_ALARMS))


def dependent_columns(settings: Settings) -> Array:
    """A boolean matrix of the pairs of columns whose axes were not drawn independently."""
    sample = settings[:: -(-len(settings) // _SETTINGS_FOR_PAIRS)]
    if settings.is_clifford:  # its products of two different components are 0
        features = (sample.gates.T[:, None] >> 3 == np.arange(3)[:, None]).astype(np.float32)
    else:
        axes, (rows, columns) = measured_axes(sample), np.triu_indices(3)
        features = axes[:, rows] * axes[:, columns] * np.where(rows == columns, 1, 2**0.5)[:, None]
    width, size, count = features.shape
    features = (features - features.mean(axis=2, keepdims=True)).reshape(-1, count)
    covariances = (features @ features.T).reshape(width, size, width, size).astype(float) / count
    # Scaled so that, between independent columns, it is at worst χ² with 25 degrees.
    largest = np.linalg.eigvalsh(covariances[range(width), :, range(width)])[:, -1] + 1e-12
    scores = count * (covariances**2).sum(axis=(1, 3)) / np.outer(largest, largest)
    np.fill_diagonal(scores, 0)
    return scores > 25 + 3 * np.log(width**2 / _FALSE_ALARMS)
