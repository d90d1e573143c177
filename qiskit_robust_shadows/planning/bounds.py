"""The guarantees of Chen, Yu, Zeng and Flammia, "Robust shadow estimation".

They hold for the median of means in the worst case, so they ask for far more samples than the
default estimator needs in practice.
"""

import math
from typing import NamedTuple

from ..core.messages import check_integer, check_positive


class SampleBound(NamedTuple):
    """Numbers of single-shot samples that suffice."""

    calibration: int
    estimation: int


def _within(name: str, value: float, low: float, high: float) -> float:
    if not low <= value <= high:
        raise ValueError(f"{name} must lie between {low:g} and {high:g}, not {value!r}.")
    return value


def _log_odds(count: float, delta: float) -> float:
    return math.log(2 * count / _within("delta", check_positive("delta", delta), 0, 1))


def _global_signal(num_qubits: int, z_fidelity: float) -> float:
    floor = 0.5 ** check_integer("num_qubits", num_qubits)
    if not floor < z_fidelity <= 1:
        raise ValueError(f"z_fidelity must lie above 2^-n = {floor:g} and be at most 1.")
    return z_fidelity - floor


def global_calibration_samples(
    num_qubits: int, *, epsilon: float, delta: float, z_fidelity: float
) -> int:
    """Theorem 7: samples that keep the calibration's bias below ``epsilon`` times ‖O‖.

    The factor is (1 + ε)², as the proof gives. The theorem prints 1 + ε².

    Args:
        num_qubits: The width of the global Clifford.
        epsilon: The error allowed.
        delta: The probability of failure allowed.
        z_fidelity: The probability that the noise leaves a random bitstring unchanged.
    """
    signal = _global_signal(num_qubits, z_fidelity)
    ratio = (1 + 1 / check_positive("epsilon", epsilon)) * (1 + 0.5**num_qubits) / signal
    return math.ceil(136 * _log_odds(1, delta) * ratio**2)


def global_samples(
    num_qubits: int, num_observables: int, *, epsilon: float, delta: float, z_fidelity: float
) -> SampleBound:
    """Theorem 8: samples for observables with tr(O²) ≤ 1 under global Cliffords.

    ``epsilon`` and ``delta`` apply to each stage, so the whole is within 2ε with chance 1 - 2δ.
    """
    first = global_calibration_samples(
        num_qubits, epsilon=epsilon, delta=delta, z_fidelity=z_fidelity
    )
    odds = _log_odds(check_integer("num_observables", num_observables), delta)
    ratio = (1 + 1 / epsilon) / _global_signal(num_qubits, z_fidelity)
    return SampleBound(first, math.ceil(204 * odds * ratio**2))


def local_calibration_samples(
    num_qubits: int, weight: int, *, epsilon: float, delta: float, attenuation: float
) -> int:
    """Theorem 9: samples that keep the bias of any k-local observable below ε 2^k ‖O‖.

    ``attenuation`` is the smallest attenuation of any support of at most ``weight`` qubits.
    """
    _within("weight", check_integer("weight", weight), 1, check_integer("num_qubits", num_qubits))
    _within("attenuation", check_positive("attenuation", attenuation), 0, 1)
    odds = weight * math.log(num_qubits) + _log_odds(1, delta)
    ratio = (1 + 1 / check_positive("epsilon", epsilon)) / attenuation
    return math.ceil(68 * 3**weight * odds * ratio**2)


def local_samples(
    num_qubits: int,
    weight: int,
    num_observables: int,
    *,
    epsilon: float,
    delta: float,
    flip_probability: float,
) -> SampleBound:
    """Theorem 10: samples for k-local observables with ‖O‖ ≤ 1, under independent qubit noise.

    ``epsilon`` and ``delta`` apply to each stage, so the whole is within 2ε with chance 1 - 2δ.
    """
    attenuation = (1 - 2 * _within("flip_probability", flip_probability, 0, 0.5)) ** weight
    first = local_calibration_samples(
        num_qubits, weight, epsilon=epsilon / 2**weight, delta=delta, attenuation=attenuation
    )
    odds = _log_odds(check_integer("num_observables", num_observables), delta)
    return SampleBound(
        first, math.ceil(34 * 4**weight * odds * ((1 + 1 / epsilon) / attenuation) ** 2)
    )


def global_preparation_bias(infidelity: float, *, epsilon: float = 0.0) -> float:
    """Theorem 5: the bias over ‖O‖, to first order, when all zeros is prepared imperfectly."""
    return _within("epsilon", epsilon, 0, math.inf) + 2 * _within("infidelity", infidelity, 0, 1)


def local_preparation_bias(infidelity: float, weight: int, *, epsilon: float = 0.0) -> float:
    """Theorem 6: the same for a k-local observable, with ``infidelity`` that of each qubit."""
    total = check_integer("weight", weight) * _within("infidelity", infidelity, 0, 1)
    return (_within("epsilon", epsilon, 0, math.inf) + 2 * total) * 2**weight
