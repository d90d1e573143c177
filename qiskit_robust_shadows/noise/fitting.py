"""From decays to Pauli-Lindblad rates: exponential fits, then non-negative least squares."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse

from ..core import cliffords
from ..core.arrays import Array, count_bits, pack_words
from ..core.entanglers import entangler
from ..core.messages import warn
from .generators import Generators, compress_spread
from .layers import Layer

# The symmetry assumption is trusted this many times less than a measurement.
_SYMMETRY_SLACK = 10
_STIFFNESS = 1e4
_POOR_FIT = 3.0


@dataclass
class Decay:
    """One cycle of gates, repeated to several depths.

    Attributes:
        depths: The numbers of layers.
        letters: (rows, wires), the basis that each row prepared and measured.
        flips: (depths, rows, shots, wires), 1 where an outcome differs from the ideal one.
        turn: The Clifford on each wire between two layers.
    """

    depths: Array
    letters: Array
    flips: Array
    turn: Array


@dataclass
class _Rates:
    """For each Pauli, the decay rate per layer, its variance, and each row's share in its error."""

    values: Array
    variances: Array
    errors: Array
    misfits: Array


def fit_rates(
    layer: Layer, edges: Sequence[tuple[int, int]], decays: Sequence[Decay], name: str
) -> Generators:
    """Fit all one-qubit generators, and the two-qubit generators on the edges."""
    width = decays[0].letters.shape[1]
    singles = [((q, q), (p, 0)) for q in range(width) for p in (1, 2, 3)]
    pairs = [(edge, (p, q)) for edge in edges for p in (1, 2, 3) for q in (1, 2, 3)]
    qubits, letters = (np.array(part) for part in zip(*singles, *pairs, strict=True))
    paulis = np.zeros((len(qubits), width), np.uint8)
    np.bitwise_xor.at(paulis, (np.arange(len(qubits))[:, None], qubits), letters.astype(np.uint8))

    def anticommuting(terms: Array) -> Array:
        return (cliffords.ANTICOMMUTE[terms[:, qubits], letters].sum(axis=2) % 2).astype(float)

    # Over two layers the noise meets the Pauli's image, and then the Pauli less one turn.
    moved = anticommuting(_through_layer(paulis, layer))
    model = np.vstack([moved + anticommuting(cliffords.IMAGE[d.turn, paulis]) for d in decays])
    fits = [_fit_decay(decay, qubits, letters) for decay in decays]
    measured = np.concatenate([fit.values for fit in fits])
    weights = np.concatenate([fit.variances for fit in fits]) ** -0.5
    if np.all([np.isinf(fit.variances) for fit in fits], axis=0).any():
        raise ValueError(
            f"The signal of {name} is lost even at depth {decays[0].depths[1]}, "
            "so its noise cannot be learned. Use smaller pec_depths, more pec_shots, or "
            "other qubits."
        )
    # A Pauli and its image of another support decay only as a pair: assume equal fidelities.
    symmetry = (moved - anticommuting(paulis)) * np.median(weights) / _SYMMETRY_SLACK
    design = sparse.csr_array(np.vstack([weights[:, None] * model, symmetry]))
    gram = (design.T @ design).toarray()
    pull = model.T * weights**2
    paired = {frozenset(pair) for _, pair in layer}
    crosstalk = np.array([a != b and {a, b} not in paired for a, b in qubits.tolist()], float)
    right = pull @ measured
    errors = np.hstack(
        [part @ fit.errors for part, fit in zip(np.hsplit(pull, len(fits)), fits, strict=True)]
    )
    if crosstalk.any():
        # Rates that are truly 0 can only err upwards, which on a wide layer adds up to a bias.
        # So the total crosstalk is held to what a fit without the sign constraint gives.
        total = linalg.solve(gram, crosstalk, assume_a="pos")
        stiff = _STIFFNESS / (total @ crosstalk) * crosstalk
        gram = gram + np.outer(stiff, crosstalk)
        right = right + stiff * max(total @ right, 0)
        errors = errors + np.outer(stiff, total @ errors)
    rates, active = _solve(gram, right)
    spread = errors[active]
    if len(active):
        spread = linalg.solve(gram[np.ix_(active, active)], spread)
    _warn_if_poor(
        name, np.concatenate([f.misfits for f in fits]), weights * (model @ rates - measured)
    )
    found = letters[active].astype(np.uint8)
    return Generators(qubits[active], found, rates[active], compress_spread(spread))


def _through_layer(paulis: Array, layer: Layer) -> Array:
    images = paulis.copy()
    for name, (a, b) in layer:
        images[:, [a, b]] = entangler(name).image[paulis[:, a], paulis[:, b]]
    return images


def _fit_decay(decay: Decay, qubits: Array, letters: Array) -> _Rates:
    """Fit ``A exp(-rate * depth)`` for each Pauli. ``A`` absorbs preparation and readout error."""
    shots = decay.flips.shape[2]
    words = pack_words(np.ascontiguousarray(decay.flips.transpose(3, 0, 1, 2)))
    paired = (letters[:, 1] != 0)[:, None, None, None]
    y = 1 - count_bits(words[qubits[:, 0]] ^ words[qubits[:, 1]] * paired) * (2 / shots)
    seen = ((decay.letters[:, qubits] == letters) | (letters == 0)).all(axis=2).T[:, None, :]
    rows = seen.sum(axis=2)
    means = (y * seen).sum(axis=2) / rows
    deviations = (y - means[..., None]) * seen / np.sqrt(rows * (rows - 1))[..., None]
    depths = decay.depths.astype(float)

    def shot_noise(values: Array) -> Array:
        return (1 - np.minimum(values**2, 1) + 4 / (rows * shots)) / (rows * shots)

    # Weights taken from each point's own scatter would favour the points that fell high.
    scatter = (deviations**2).sum(axis=2)
    excess = np.maximum((scatter / shot_noise(means)).mean(axis=0), 1)
    usable = means > 5 * np.sqrt(np.maximum(scatter, shot_noise(means)))
    logs = np.log(np.where(usable, means, 1))
    expected = np.where(usable, means, 0)
    for _ in range(2):
        weights = usable * expected**2 / (excess * shot_noise(expected)) + 1e-300
        shares = weights / weights.sum(axis=1, keepdims=True)
        offsets = depths - (shares @ depths)[:, None]
        information = np.maximum((weights * offsets**2).sum(axis=1), 1e-300)
        slopes = -weights * offsets / information[:, None]
        values = (slopes * logs).sum(axis=1)
        curve = (shares * logs).sum(axis=1, keepdims=True) - values[:, None] * offsets
        expected = np.exp(np.clip(curve, -50, 0))
    errors = (slopes / expected)[..., None] * deviations
    own = np.maximum(scatter, excess * shot_noise(expected))
    # A point that was left out is compared with an extrapolation, which has its own error.
    own += ~usable * expected**2 * offsets**2 / np.maximum(information, 1e-6)[:, None]
    misfits = ((means - expected) ** 2 / own).sum(axis=1) / max(len(depths) - 2, 1)
    variances = np.where(usable.sum(axis=1) >= 2, 1 / information, np.inf)
    return _Rates(values, variances, errors.reshape(len(y), -1), misfits)


def _solve(gram: Array, right: Array) -> tuple[Array, Array]:
    """Solve the normal equations with non-negative rates. Also returns which are positive."""
    active = np.arange(len(right))
    rates = np.zeros(len(right))
    for _ in range(2):
        factor = linalg.cholesky(gram[np.ix_(active, active)])
        target = linalg.solve_triangular(factor, right[active], trans="T")
        rates[:] = 0
        rates[active] = optimize.nnls(factor, target, maxiter=30 * len(active))[0]
        # A rate far below its error is seldom drawn, which makes its slope needlessly noisy.
        significant = np.flatnonzero(rates * np.sqrt(gram.diagonal()) > 0.3)
        if len(significant) == 0:
            return 0 * rates, significant
        active, kept = significant, np.flatnonzero(rates)
    return rates, kept


def _warn_if_poor(name: str, misfits: Array, residuals: Array) -> None:
    if misfits.mean() > _POOR_FIT or misfits.max() > 10 * _POOR_FIT:
        warn(
            f"The noise of {name} fits poorly: its decays are not exponential (mean χ² "
            f"{misfits.mean():.1f}). It may drift or leak, and PEC may leave a bias."
        )
    elif (residuals**2).mean() > _POOR_FIT or abs(residuals).max() > 7:
        warn(
            f"The noise of {name} fits poorly: one- and two-qubit generators on neighbours do "
            f"not explain it (mean χ² {(residuals**2).mean():.1f}). PEC may leave a bias."
        )
