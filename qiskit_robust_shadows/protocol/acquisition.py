"""The two things that a run measures: the user's states, and the all-zeros state."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..circuits.compiling import Compiled
from ..circuits.experiment import ALL_ZEROS, Experiment, FixedState, Preparation
from ..circuits.template import Measurement
from ..circuits.twirling import LayeredCircuit
from ..core.arrays import Array
from ..core.caching import digest
from ..core.observables import PauliSums
from ..ensembles.base import Ensemble, Plan
from ..ensembles.settings import Settings
from ..execution.runner import Runner
from ..noise.insertions import Insertions
from ..noise.light_cones import NoisyCircuit
from ..shadows.calibration import Calibration
from ..shadows.data import ShadowData
from ..shadows.record import Record
from ..shadows.register import Register
from ..shadows.shadow import ClassicalShadow


class Subject(ABC):
    """Something to measure, and what has been spent on it in this run."""

    measurement: Measurement
    spent_shots = 0
    spent_settings = 0

    @abstractmethod
    def draw(
        self, count: int, rng: np.random.Generator
    ) -> tuple[Preparation, Settings, Insertions | None]: ...

    @abstractmethod
    def receive(self, record: Record, arrived: float) -> None: ...


class Order(NamedTuple):
    """Settings to measure.

    When ``paired``, each runs twice with ``shots`` shots, under opposite Pauli frames. That cancels
    most of the scatter that asymmetric readout adds. The pair is stored as one setting.
    """

    subject: Subject
    settings: int
    shots: int
    paired: bool = False

    @property
    def rows(self) -> int:
        return self.settings * (1 + self.paired)

    def start(self, rng: np.random.Generator) -> tuple[Experiment, Callable[[float], None]]:
        """Return the experiment, and a function that hands whatever arrived to the subject."""
        subject = self.subject
        preparation, settings, insertions = subject.draw(self.settings, rng)
        rows = settings.with_opposite_frames() if self.paired else settings
        experiment = Experiment(preparation, subject.measurement, rows, self.shots)

        def finish(arrived: float) -> None:
            experiment.warn_if_replayed()
            bits = experiment.bits.reshape(self.settings, -1, experiment.bits.shape[2])
            bits[:, self.shots :] ^= 1
            complete = (experiment.received == self.shots).reshape(self.settings, -1).all(axis=1)
            subject.spent_shots += int(experiment.received.sum())
            subject.spent_settings += int(complete.sum())
            record = Record(settings, bits, insertions)
            if complete.any():
                subject.receive(
                    record if complete.all() else record[np.flatnonzero(complete)], arrived
                )

        return experiment, finish


@dataclass(eq=False)
class Calibrating(Subject):
    """A calibration that some states share.

    Attributes:
        current: The calibration so far, perhaps from an earlier run.
        is_given: Whether the user supplied it, so that it must not be added to.
        on_growth: Told of the calibration before and after each addition, and of the addition.
    """

    ensemble: Ensemble
    measurement: Measurement
    current: Calibration | None = None
    is_given: bool = False
    on_growth: Callable[[Calibration | None, Calibration, Calibration], None] = lambda *_: None

    @property
    def shots(self) -> int:
        return 0 if self.current is None else self.current.num_shots

    @property
    def settings(self) -> int:
        return 0 if self.current is None else self.current.num_settings

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Preparation, Settings, None]:
        return (
            ALL_ZEROS,
            self.ensemble.calibration_settings(self.measurement.scheme, count, rng),
            None,
        )

    def receive(self, record: Record, arrived: float) -> None:
        before, fresh = self.current, Calibration((record,), self.measurement.qubits, arrived)
        self.current = fresh
        if before is not None:
            self.current = Calibration((*before._records, record), before.qubits, before.timestamp)
        self.on_growth(before, self.current, fresh)


@dataclass(eq=False)
class State(Subject):
    """One circuit at one parameter set.

    Attributes:
        sums: The observables, on the measured columns.
        precisions: The standard error wanted for each. Infinite where none is.
        layered: With PEC, the circuit in layers.
        noisy: With PEC, its noise and light cones, once the noise is known.
        shots: For the sampler, the shots asked for.
        position: How far into the plan the settings have got.
    """

    runner: Runner
    compiled: Compiled
    values: Array
    ensemble: Ensemble
    measurement: Measurement
    register: Register = field()  # or else ABC.register would count as a default
    sums: PauliSums
    precisions: Array
    shots: int | None = None
    layered: LayeredCircuit | None = None
    noisy: NoisyCircuit | None = None
    calibrating: Calibrating | None = None
    position: int = 0
    records: list[Record] = field(default_factory=list)
    pilots: list[Record] = field(default_factory=list)
    plan: Plan = field(init=False)

    @cached_property
    def _fixed(self) -> FixedState:
        key = digest(self.compiled.device_key, self.values)
        return FixedState(key, lambda: self.runner.ready(self.compiled.bind(self.values)))

    @property
    def kept_shots(self) -> int:
        return sum(len(record) * record.shots for record in self.records)

    @property
    def kept_settings(self) -> int:
        return sum(len(record) for record in self.records)

    @cached_property
    def importance(self) -> sparse.csr_array:
        """Each (observable, term) coefficient over the precision wanted, squared."""
        finite = np.isfinite(self.precisions)
        loosest = self.precisions[finite].max() if finite.any() else 1.0
        scale = np.where(finite, self.precisions, loosest)
        return (self.sums.coefficients / scale[:, None]).power(2).tocsr()

    def overheads(self, *, scattering: bool = False) -> Array:
        """The PEC factor γ² of each term."""
        terms = self.sums.letters
        return (
            np.ones(len(terms))
            if self.noisy is None
            else self.noisy.overheads(terms, scattering=scattering)
        )

    def pec_overhead(self) -> float:
        """The largest γ² of what is asked, or of anything that could be."""
        if self.noisy is None or len(self.sums.letters):
            return float(self.overheads().max(initial=1))
        return float(np.exp(min(2 * self.noisy.log_gammas(self.noisy.whole_cone())[0], 700)))

    def draw(
        self, count: int, rng: np.random.Generator
    ) -> tuple[Preparation, Settings, Insertions | None]:
        settings = self.plan.draw(self.position, count, rng)
        self.position += count
        if self.layered is None:
            return self._fixed, settings, None
        insertions = None if self.noisy is None else Insertions.draw(self.noisy, count, rng)
        inserted = None if insertions is None else insertions.paulis()
        return (
            self.layered.twirl(count, self.measurement.qubits, rng, inserted),
            settings,
            insertions,
        )

    def receive(self, record: Record, arrived: float) -> None:
        self.records.append(record)

    def data(self, records: list[Record]) -> ShadowData:
        calibration = self.calibrating.current if self.calibrating else None
        return ShadowData(tuple(records), (calibration,) * len(records), self.measurement.qubits)

    def shadow(self, records: list[Record]) -> ClassicalShadow | None:
        return ClassicalShadow(self.data(records), self.register) if records else None
