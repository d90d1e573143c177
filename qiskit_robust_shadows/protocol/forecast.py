"""What a run would cost, worked out without running it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from qiskit.exceptions import QiskitError

from ..budget.bounds import worst_case_round
from ..budget.fixed import fixed_round
from ..budget.rounds import MAX_ROUNDS
from ..budget.status import RoundSize
from ..circuits.device import Device
from ..circuits.experiment import Experiment, Size
from ..core.arrays import Array
from ..execution.packing import pack
from ..options import ShadowOptions
from .acquisition import StateAcquisition, size_round
from .learner import ASSUMED_GATE_ERROR
from .noise_store import layers_and_wires, learning_rounds, need_of
from .state import State
from .stores import Stores

# A bound allows for this many times the error that the device reports.
_SAFETY = 2
# What the bound under a precision assumes where the device reports nothing.
_ASSUMED_FLIP = 0.1
# The most scatter between settings that a bound allows each method of PEC.
_PEC_SCATTER = {None: 0.0, "absorb": 0.02, "sample": 1.0}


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


def _error(device: Device, name: str, qubits: tuple[int, ...], safety: float = _SAFETY) -> float:
    if (reported := device.reported_error(name, qubits)) is None:
        return _ASSUMED_FLIP if name == "measure" else ASSUMED_GATE_ERROR
    return safety * reported


def _least_attenuations(state: State) -> Array:
    measurement, terms = state.measurement, state.measured.letters != 0
    device, scheme = measurement.device, measurement.scheme
    flips = np.array([_error(device, "measure", (q,)) for q in measurement.qubits])
    logs = np.log(np.maximum(1 - 2 * flips, 0.05))
    if scheme.is_local:
        return np.exp(terms @ logs)
    pairs = [tuple(measurement.qubits[column] for column in pair) for pair in scheme.slots]
    name = device.entanglers[0] if device.entanglers else "cz"
    errors = [min(_error(device, name, p) for p in (q, q[::-1])) for q in pairs]
    return np.full(len(terms), np.exp(logs.sum() - 4 / 3 * sum(errors)))


def forecast(
    states: Sequence[State], stores: Stores, options: ShadowOptions, *, to_precision: bool
) -> Forecast:
    """Size the rounds as a call would, from what is known now, and add up their cost."""
    now, runner, rng = time.time(), stores.runner, np.random.default_rng(0)
    circuits, learner, rounds = [state.layered for state in states if state.layered], None, []
    if options.pec is True and circuits:
        learner, fresh = stores.noise.open(*layers_and_wires(circuits), options, now)
        rough = partial(stores.rough_shots, options=options)
        need = partial(need_of, states, learner, options, rough, to_precision)
        for twirls in learning_rounds(learner, fresh, need, options, to_precision):
            samples = learner.experiments(dict.fromkeys(twirls, 1), rng)
            rounds.append(
                [
                    (e, e.size._replace(rows=n))
                    for e, n in zip(samples, twirls.values(), strict=True)
                ]
            )
    learning_shots = sum(size.rows * size.shots for sent in rounds for _, size in sent)

    def acquisitions(safety: float) -> list[StateAcquisition]:
        given = {} if isinstance(options.pec, bool) else options.pec.generators
        noise = learner.noise(safety) if learner else given
        return stores.acquisitions(states, noise, options, now)

    expected = acquisitions(1)
    bounding = acquisitions(_SAFETY) if learner and to_precision else expected
    rule = partial(fixed_round, options=options)
    if to_precision:
        worst = [
            (
                _least_attenuations(a.state),
                a.state.ensemble.setting_scatter + _PEC_SCATTER[a.state.pec_method],
            )
            for a in bounding
        ]
        rule = partial(worst_case_round, options=options, worst=worst)
    sizes = size_round(bounding, options, rule)
    rounds.append([])
    for acquisition, size in sizes.items():
        sample, _ = acquisition.start(RoundSize(1, 1), rng)
        rows = size.num_settings * size.frames
        rounds[-1].append((sample, Size(rows, size.shots_per_row, sample.size.payload)))
    limits = options.max_job_shots, runner.max_row_shots
    jobs = sum(len(pack([size for _, size in sent], *limits)) for sent in rounds)
    jobs += sum(not sent for sent in rounds[:-1])  # a top-up of learning
    if to_precision and sizes:
        # Every round may leave a partly filled job for the data, and one for the calibration.
        jobs += (MAX_ROUNDS - 1) * (1 + (options.calibration_shots_per_setting is not None))
    measured = sum(size.num_shots for size in sizes.values())
    data = sum(size.num_shots for a, size in sizes.items() if isinstance(a, StateAcquisition))
    return Forecast(
        shots=measured + learning_shots,
        jobs=jobs,
        seconds=_seconds(runner.device, [entry for sent in rounds for entry in sent]),
        pec_overhead=max((a.pec_overhead() for a in expected), default=1.0),
        data_shots=data,
        calibration_shots=measured - data,
        learning_shots=learning_shots,
        is_upper_bound=to_precision,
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
                (layer,) = experiment.layers(slice(0, 1))
                circuit = experiment.measurement.join(experiment.preparation.circuit, layer)
                durations[key] = circuit.estimate_duration(device.target)
            except QiskitError:
                return None
        total += (durations[key] + device.rep_delay) * size.rows * size.shots
    return total
