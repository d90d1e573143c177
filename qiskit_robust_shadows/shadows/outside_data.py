"""Turns arrays measured elsewhere into records."""

from typing import Any

import numpy as np

from ..core import cliffords
from ..core.arrays import Array, batches
from ..ensembles import local_clifford, local_haar
from ..ensembles.settings import Scheme, Settings
from .record import Record
from .strings import spelled_bases, spelled_bits


def records_from_bases(bases: Any, bits: Any, qubit_0: str | None) -> list[Record]:
    axes = _read_bases(spelled_bases(bases, qubit_0))
    axes *= 8  # the index of the plainest Clifford that measures each axis
    return _records(Settings(Scheme(local_clifford.FAMILY, axes.shape[1]), axes), bits, qubit_0)


def _records(settings: Settings, bits: Any, qubit_0: str | None) -> list[Record]:
    """One record for each number of shots."""
    count, width = settings.gates.shape[:2]
    if (rows := spelled_bits(bits, count, width, qubit_0)) is None:
        return [Record(settings, _read_bits(bits, (count, width)))]
    shots = np.array(list(map(len, rows)))
    groups = [np.flatnonzero(shots == own) for own in dict.fromkeys(shots.tolist())]
    return [Record(settings[own], np.array([rows[i] for i in own])) for own in groups]


def records_from_unitaries(unitaries: Any, bits: Any, qubit_0: str | None) -> list[Record]:
    gates = _as_array("unitaries", unitaries)
    if gates.ndim != 4 or gates.shape[2:] != (2, 2) or not gates.size:
        raise ValueError(f"unitaries must have shape (M, n, 2, 2), not {gates.shape}.")
    gates = gates.astype(complex)
    error = abs(gates @ gates.conj().swapaxes(2, 3) - np.eye(2)).max(axis=(2, 3))
    if not (error < 1e-5).all():
        setting, qubit = np.argwhere(~(error < 1e-5))[0]
        raise ValueError(
            f"The matrix for setting {setting}, qubit {qubit} is not unitary. Give the gates that "
            "were applied before the measurement."
        )
    width = gates.shape[1]
    if (cliffords.clifford_indices(gates[:1]) >= 0).all():
        indices = cliffords.clifford_indices(gates)
        if (indices >= 0).all():
            scheme = Scheme(local_clifford.FAMILY, width)
            return _records(Settings(scheme, indices.astype(np.uint8)), bits, qubit_0)
    scheme = Scheme(local_haar.FAMILY, width)
    return _records(Settings(scheme, cliffords.euler_angles(gates)), bits, qubit_0)


def _as_array(name: str, values: Any) -> Array:
    try:
        array = np.asarray(values)
        return np.array(array.tolist()) if array.dtype == object else array
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length. Give a regular shape.") from None


def _read_bases(bases: Any) -> Array:
    axes = _as_array("bases", bases)
    if axes.ndim != 2 or not axes.size:
        raise ValueError(
            f"bases must have shape (M, n), one row a setting and one column a qubit, with at "
            f"least one of each, not {axes.shape}."
        )
    if axes.dtype.kind in "US":
        text = axes.astype(str)
        pairs = [(text == upper) | (text == upper.lower()) for upper in "XYZ"]
        if not np.any(pairs, axis=0).all():
            raise ValueError(f"bases holds {str(text[~np.any(pairs, 0)][0])!r}. Use X, Y or Z.")
        return np.argmax(pairs, axis=0).astype(np.uint8)
    return _small_integers(axes, 2, "bases must be 0, 1, 2 for X, Y, Z, or those letters")


def _read_bits(bits: Any, shape: tuple[int, ...]) -> Array:
    outcomes = _as_array("bits", bits)
    given = outcomes.shape
    if outcomes.ndim == 2:
        outcomes = outcomes[:, None]
    if outcomes.ndim != 3 or outcomes.shape[::2] != shape or not outcomes.size:
        raise ValueError(
            f"bits must have shape (M, n) = {shape} or (M, K, n), to match the settings, "
            f"not {given}."
        )
    rule = "bits must be 0 or 1, where 0 means +1. Convert outcomes of ±1 with (1 - outcomes) // 2"
    return _small_integers(outcomes, 1, rule)


def _small_integers(values: Array, largest: int, rule: str) -> Array:
    """Return a private byte copy of whole numbers from 0 to ``largest``."""
    kind = values.dtype.kind
    if kind not in "biuf":
        raise ValueError(f"{rule}. Found entries of type {values.dtype}.")
    result = np.empty(values.shape, np.uint8)
    # Block by block, the check and the copy share one trip through memory.
    for rows in batches(len(values), 2**18 // values[0].nbytes):
        block = values[rows]
        # Read as unsigned, a negative number is huge, so one pass checks both ends.
        fast = kind != "f" and values.dtype.isnative
        if not fast or block.view(f"u{values.itemsize}").max() > largest:
            wrong = block[~np.isin(block, range(largest + 1))]
            if wrong.size:
                raise ValueError(f"{rule}. Found {wrong[0]}.")
        result[rows] = block
    return result
