"""What a run would cost, worked out without running it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.exceptions import QiskitError

from ..circuits.device import Device
from ..circuits.experiment import Experiment, Size
from ..core.arrays import Array
from ..execution.packing import pack
from ..execution.runner import Runner
from ..noise.generators import Generators
from ..noise.layers import Layer
from .aiming import Memory
from .budget import can_grow, least_calibration_settings, most_shots_per_setting
from .cancellation import Lesson, most_effort, prepare_lessons
from .options import ShadowOptions
from .pursuit import MOST_ROUNDS
from .subjects import Calibrating, Order, State
from .track import Track

# What the bound under a precision assumes where the device reports nothing.
_ASSUMED_FLIP = 0.1
_ASSUMED_GATE_ERROR = 0.02


@dataclass(frozen=True)
class Forecast:
    """The cost of a run.

    Under a fixed budget the shots and jobs are exact. Under a precision they are upper bounds for
    the worst state, given noise of at most twice what the device reports. Where it reports none,
    they allow for 10% readout flips and 2% two-qubit gate error.

    Attributes:
        shots: All shots: data, calibration and learning.
        jobs: The number of jobs.
        seconds: QPU time from the target's durations and repetition delay, without the overhead
            of each job. None if the device reports no durations.
        pec_overhead: The largest γ², or 1 without PEC. Before the noise is learned, it is a guess
            from the device's gate errors.
        data_shots: The shots on the states.
        calibration_shots: The shots on the all-zeros state.
        learning_shots: The shots that learn gate noise.
        is_upper_bound: Whether a precision is pursued, so that the run will cost less.
    """

    shots: int
    jobs: int
    seconds: float | None
    pec_overhead: float
    data_shots: int
    calibration_shots: int
    learning_shots: int
    is_upper_bound: bool


def guessed_noise(device: Device, layer: Layer, safety: float) -> Generators:
    """Depolarising noise of the size that the device reports for each gate."""
    pairs = [(p, q) for p in range(4) for q in range(4)][1:]
    errors = [_error(device, name, pair, _ASSUMED_GATE_ERROR, safety) for name, pair in layer]
    rates = np.repeat(-np.log1p(-np.minimum(4 / 3 * np.array(errors), 0.99)) / 16, 15)
    qubits = np.repeat([pair for _, pair in layer], 15, axis=0)
    letters = np.array(pairs * len(layer), np.uint8)
    return Generators(qubits, letters, rates, np.zeros((len(rates), 0)))


def _error(
    device: Device, name: str, qubits: tuple[int, ...], unknown: float, safety: float
) -> float:
    if device.is_ideal:
        return 0.0
    properties = (
        device.target[name].get(qubits) if device.target and name in device.target else None
    )
    return unknown if properties is None or properties.error is None else safety * properties.error


def _least_attenuations(state: State) -> Array:
    measurement, terms = state.measurement, state.sums.letters != 0
    device, scheme = measurement.device, measurement.scheme
    flips = np.array(
        [_error(device, "measure", (q,), _ASSUMED_FLIP, 2) for q in measurement.qubits]
    )
    logs = np.log(np.maximum(1 - 2 * flips, 0.05))
    if scheme.is_local:
        return np.exp(terms @ logs)
    pairs = [tuple(measurement.qubits[column] for column in pair) for pair in scheme.slots]
    name = device.entanglers[0] if device.entanglers else "cz"
    errors = [
        min(_error(device, name, p, _ASSUMED_GATE_ERROR, 2) for p in (q, q[::-1])) for q in pairs
    ]
    return np.full(len(terms), np.exp(logs.sum() - 4 / 3 * sum(errors)))


def worst_case_orders(
    states: Sequence[State], calibrations: Sequence[Calibrating], options: ShadowOptions
) -> list[Order]:
    """Orders at least as large as all that a pursuit would place."""
    totals, settings = {}, {}
    for state in states:
        track = Track(state, Memory(state.plan, np.zeros(0)))
        each = options.shots_per_setting or most_shots_per_setting(state, options)
        # All terms fully correlated, the shots of a setting partly so, and twice that for the
        # share left to the calibration and twice again for margins.
        sizes = np.sqrt(state.overheads() / state.plan.hit_rates()) / _least_attenuations(state)
        scatter = min(1.0, state.ensemble.setting_scatter + (state.layered is not None))
        needed = 4 * (state.importance.sqrt() @ sizes).max() ** 2 * (1 + scatter * (each - 1))
        least = 2 * track.least_settings() * (options.shots_per_setting or 1)
        totals[state] = int(
            min(needed + least + 2 * track.least_shots(options.max_shots), options.max_shots)
        )
        settings[state] = track.wanted_settings()
    each = options.shots_per_setting or max(
        1, int(sum(totals.values()) / max(sum(settings.values()), 1))
    )
    if options.shots_per_setting is None:
        each = min([each] + [most_shots_per_setting(state, options) for state in states])
    # States that share a round share its K, so a small one may take its least settings at that K.
    orders = [
        Order(
            state,
            min(
                max(-(-total // each), int(settings[state]) * (len(states) > 1)),
                -(-options.max_shots // each),
            ),
            each,
        )
        for state, total in totals.items()
    ]
    for calibrating in calibrations:
        served = [state for state in states if state.calibrating is calibrating]
        own_each = options.calibration_shots_per_setting or each
        if can_grow(calibrating, options):
            least = max(least_calibration_settings(served) * own_each, 512)
            shots = min(
                max(totals[s] for s in served) * len(served) ** 0.5 + least, options.max_shots
            )
            orders.insert(0, Order(calibrating, math.ceil(shots / own_each), own_each))
        elif calibrating.current is None:
            orders.insert(0, Order(calibrating, options.calibration_settings or 1, own_each))
    return orders


def forecast(
    runner: Runner,
    options: ShadowOptions,
    states: Sequence[State],
    orders: Sequence[Order],
    lessons: Sequence[Lesson],
    relearned: Sequence[Lesson] | None,
) -> Forecast:
    """Add up the cost. ``relearned`` is None under a fixed budget."""
    rng = np.random.default_rng(0)
    rounds: list[list[tuple[Experiment, Size]]] = []
    for effort, taught in ((1, lessons), (most_effort(options), relearned or [])):
        growth = math.ceil(effort**0.5)
        experiments = [
            e
            for x in prepare_lessons(runner.device, taught, options, 1, rng)
            for e in x.experiments
        ]
        rounds.append(
            [(e, Size(e.size.rows * growth, e.shots * growth, e.size.payload)) for e in experiments]
        )
    samples = [Order(order.subject, 1, 1).start(rng)[0] for order in orders]
    rounds.append(
        [(e, Size(o.rows, o.shots, e.size.payload)) for e, o in zip(samples, orders, strict=True)]
    )
    jobs = sum(
        len(pack([size for _, size in r], options.max_job_shots, runner.max_row_shots))
        for r in rounds
    )
    if relearned is not None and orders:
        # Every round may leave a partly filled job for the data, and one for the calibration.
        jobs += (MOST_ROUNDS - 1) * (1 + (options.calibration_shots_per_setting is not None))
    total = sum(size.rows * size.shots for batch in rounds for _, size in batch)
    data = sum(order.rows * order.shots for order in orders if isinstance(order.subject, State))
    learning = sum(size.rows * size.shots for batch in rounds[:2] for _, size in batch)
    return Forecast(
        shots=total,
        jobs=jobs,
        seconds=_seconds(runner.device, [entry for batch in rounds for entry in batch]),
        pec_overhead=max((state.pec_overhead() for state in states), default=1.0),
        data_shots=data,
        calibration_shots=total - data - learning,
        learning_shots=learning,
        is_upper_bound=relearned is not None,
    )


def _seconds(device: Device, entries: Sequence[tuple[Experiment, Size]]) -> float | None:
    if device.target is None:
        return None
    durations: dict[tuple[int, int], float] = {}
    total = 0.0
    for experiment, size in entries:
        key = id(experiment.preparation.circuit), id(experiment.measurement)
        if key not in durations:
            try:
                durations[key] = experiment.circuits(slice(0, 1))[0].estimate_duration(
                    device.target
                )
            except QiskitError:
                return None
        total += (durations[key] + device.rep_delay) * size.rows * size.shots
    return total
