"""Frame eigenvalues: how often, or how strongly, random settings see a Pauli of a given support."""

from collections.abc import Callable, Sequence

import numpy as np

from ..core.arrays import Array, batches
from .settings import Scheme

# A CZ between uniformly random gates moves a Pauli's support at random. The axes are
# (a after, b after, a before, b before), with 1 for "acts on the qubit".
_SUPPORT_STEP = (
    np.array([[9, 0, 0, 0], [0, 3, 0, 2], [0, 0, 3, 2], [0, 6, 6, 5]]).reshape(2, 2, 2, 2) / 9
)


def split_gate(tensor: Array) -> tuple[Array, Array]:
    """Write a two-site map as ``sum_j first[j] ⊗ second[j]``, with as few terms as possible."""
    size = len(tensor)
    left, weights, right = np.linalg.svd(tensor.transpose(0, 2, 1, 3).reshape(size**2, size**2))
    rank = int((weights > 1e-12).sum())
    root = np.sqrt(weights[:rank])[:, None]
    return (root * left.T[:rank]).reshape(-1, size, size), (root * right[:rank]).reshape(
        -1, size, size
    )


def site_tensor(
    scheme: Scheme,
    column: int,
    vectors: Array,
    halves: tuple[Array, Array],
    gate: Callable[[int, Array], Array],
) -> Array:
    """Push vectors through one column's share of a chain of two-site maps.

    Args:
        scheme: A scheme with a chain, or a local one.
        column: The column to follow.
        vectors: The inputs, as (..., d).
        halves: The two-site map, from :func:`split_gate`.
        gate: Applies the one-qubit gate at a position of the setting to (..., l, r, d).

    Returns:
        A (..., left bond, right bond, d) tensor.
    """
    tensor = gate(column, vectors[..., None, None, :])
    for slot, pair in enumerate(scheme.slots):
        if column not in pair:
            continue
        side = pair.index(column)
        *lead, left, right, size = tensor.shape
        grown = np.tensordot(tensor, halves[side], axes=([-1], [2]))
        if scheme.chain.index(pair[1 - side]) > scheme.chain.index(column):
            tensor = grown.reshape(*lead, left, -1, size)
        else:
            tensor = grown.swapaxes(-2, -3).reshape(*lead, -1, right, size)
        tensor = gate(scheme.positions(slot)[side], tensor)
    return tensor


def frame_eigenvalues(scheme: Scheme, supports: Array, gate_fidelity: float = 1.0) -> Array:
    """Return the exact eigenvalue for each row of a boolean (supports, columns) matrix.

    ``gate_fidelity`` is the factor by which each CZ of a chain damps the Paulis that touch it.
    """
    if scheme.is_local:
        return 3.0 ** -supports.sum(axis=1)
    if scheme.blocks:
        members = scheme.block_members()
        return np.where(supports @ members.T, 1 / (2.0 ** members.sum(axis=1) + 1), 1).prod(axis=1)
    return train_entries(frame_cores(scheme, gate_fidelity), supports[:, list(scheme.chain)])


def frame_cores(scheme: Scheme, gate_fidelity: float = 1.0) -> list[Array]:
    """The frame of a chain, or of a local scheme, as a tensor train."""
    step = _SUPPORT_STEP * gate_fidelity
    step[0, 0, 0, 0] = 1
    halves = split_gate(step)
    return [
        site_tensor(scheme, column, np.eye(2), halves, lambda _, tensor: tensor) @ [1, 1 / 3]
        for column in scheme.order
    ]


def train_entries(cores: Sequence[Array], indices: Array) -> Array:
    """Read entries of a tensor train whose cores are (2, left bond, right bond)."""
    entries = np.empty(len(indices))
    for rows in batches(len(indices), 4096):
        vectors = np.ones((rows.stop - rows.start, 1))
        for core, chosen in zip(cores, indices[rows].T, strict=True):
            vectors = np.where(chosen[:, None], vectors @ core[1], vectors @ core[0])
        entries[rows] = vectors[:, 0]
    return entries
