"""The drop-in estimator."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveResult

from ..circuits.compiling import Compiled
from ..core.arrays import Array
from ..core.caching import BoundedCache
from ..core.messages import check_positive
from ..core.observables import PauliSums
from ..ensembles.tailored import Tailored
from ..shadows.estimates.expectation import Expectations, expectations, warn_of_gaps
from .aiming import Memory
from .base import ShadowPrimitive
from .budget import fixed_orders, fixed_size
from .forecast import Forecast
from .job import ShadowJob
from .options import ShadowOptions
from .pubs import EstimatorInput, each_pub, read_estimator_pub
from .pursuit import Pursuit
from .results import ShadowPubResult, object_array
from .run import Run
from .subjects import State


class _Share(NamedTuple):
    """Some observables of one pub at one parameter set, and their flat places in its result."""

    pub: int
    parameter_set: int
    places: Array
    sums: PauliSums


class RobustShadowEstimator(ShadowPrimitive, BaseEstimatorV2):
    """Noise-corrected expectation values with true error bars, from randomized measurements.

    Args:
        mode: None for ideal Aer or the open Runtime session, or a ``BackendV2``, a Runtime
            ``Session`` or ``Batch``, or any ``BaseSamplerV2``.
        options: ``ShadowOptions``, or a dict of its fields.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> RobustShadowEstimator().run([(bell, ["XX", "YY"])]).result()[0].data.evs
        array([ 1., -1.])
    """

    _auto_ensemble = Tailored()

    def __init__(
        self, mode: Any = None, options: ShadowOptions | Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(mode, options)
        self._memories: BoundedCache[Memory] = BoundedCache(64)

    @property
    def default_precision(self) -> float:
        """The precision when a call names none."""
        return self._options.default_precision

    def run(
        self, pubs: Iterable[Any], *, precision: float | None = None
    ) -> ShadowJob[PrimitiveResult[ShadowPubResult]]:
        """Estimate each pub ``(circuit, observables, values, precision)``, the last two optional.

        Each result holds ``evs``, ``stds`` and ``unmitigated_evs``. The ``stds`` come out at or
        below the precision, unless a warning says otherwise or ``num_settings`` fixes the budget.
        """
        options = self._snapshot()
        inputs, shares = self._prepare(pubs, precision, options)
        states = list(shares)
        metadata = [copy(pub.sweep.circuit.metadata) for pub in inputs]

        def work(run: Run) -> PrimitiveResult[ShadowPubResult]:
            pursuing = options.num_settings is None
            self._equip(run, states, pursuing=pursuing)
            if pursuing:
                found = Pursuit(states, options, self._memories, run.measure).run()
            else:
                run.measure(fixed_orders(states, run.calibrations, options))
                found = [expectations(state.data(state.records), state.sums) for state in states]
            results = _assemble(run, inputs, shares, found, metadata)
            return PrimitiveResult(results, metadata={"version": 2})

        return self._launch(work, options, states)

    def forecast(self, pubs: Iterable[Any], precision: float | None = None) -> Forecast:
        """What :meth:`run` would cost now. Nothing is run."""
        options = self._snapshot()
        _, shares = self._prepare(pubs, precision, options)
        return self._forecast(list(shares), options, pursuing=options.num_settings is None)

    def _prepare(
        self, pubs: Iterable[Any], precision: float | None, options: ShadowOptions
    ) -> tuple[list[EstimatorInput], dict[State, list[_Share]]]:
        """Check the pubs, and gather all that is asked of one state so that it shares its shots."""
        wanted = check_positive(
            "precision", self.default_precision if precision is None else precision
        )
        if (options.shots_per_setting or 0) > options.max_shots:
            raise ValueError("shots_per_setting is above max_shots. Lower it, or raise max_shots.")
        inputs = [read_estimator_pub(pub, wanted) for pub in each_pub(pubs)]
        ensemble = options._ensemble(self._auto_ensemble)
        compiled: dict[int, Compiled] = {}
        gathered: dict[tuple[Compiled, bytes, int], list[_Share]] = {}
        repeats: Counter[tuple[Compiled, bytes, str]] = Counter()
        for index, pub in enumerate(inputs):
            circuit = pub.sweep.circuit
            for share in _shares(index, pub):
                if id(circuit) not in compiled:
                    compiled[id(circuit)] = self._bench.compile(
                        circuit, ensemble, options._uses_pec
                    )
                state = compiled[id(circuit)], pub.sweep.values[share.parameter_set].tobytes()
                # Who asks the very same thing again wants an independent answer.
                repeats[*state, share.sums.key] += 1
                gathered.setdefault((*state, repeats[*state, share.sums.key]), []).append(share)
        shares = {}
        for (circuit, values, _), group in gathered.items():
            sums = PauliSums.stack([share.sums for share in group])
            precisions = np.concatenate(
                [np.full(len(s.sums), inputs[s.pub].precision) for s in group]
            )
            made = self._bench.estimator_state(
                circuit, np.frombuffer(values), sums, precisions, ensemble, options
            )
            shares[made] = group
            if options.num_settings is not None:
                fixed_size(made, options)
        return inputs, shares


def _shares(index: int, pub: EstimatorInput) -> Iterable[_Share]:
    """The observables of each parameter set, unless all are constants and need no shots."""
    order = np.argsort(pub.parameter_index, axis=None, kind="stable")
    by_set = pub.observable_index.ravel()[order].reshape(
        len(pub.sweep.values), -1 if len(order) else 0
    )
    selected: dict[bytes, PauliSums] = {}
    for parameter_set, rows in enumerate(by_set):
        if (key := rows.tobytes()) not in selected:
            selected[key] = pub.sums.select(rows)
        if len(selected[key].letters):
            yield _Share(
                index, parameter_set, order.reshape(by_set.shape)[parameter_set], selected[key]
            )


def _assemble(
    run: Run,
    inputs: Sequence[EstimatorInput],
    shares: dict[State, list[_Share]],
    found: Sequence[Expectations],
    circuit_metadata: Sequence[dict[str, Any]],
) -> list[ShadowPubResult]:
    tables = [
        np.outer([1, 0, 1], pub.sums.constants[pub.observable_index.ravel()]) for pub in inputs
    ]
    states: list[list[State | None]] = [[None] * len(pub.sweep.values) for pub in inputs]
    for (state, group), estimates in zip(shares.items(), found, strict=True):
        register = state.register
        warn_of_gaps(
            state.data(state.records), estimates.means, register.qubits, register.num_qubits
        )
        columns = np.array([estimates.values, estimates.budget.std(), estimates.unmitigated])
        start = 0
        for share in group:
            tables[share.pub][:, share.places] = columns[:, start : start + len(share.sums)]
            states[share.pub][share.parameter_set] = state
            start += len(share.sums)
    results = []
    for pub, table, own, extra in zip(inputs, tables, states, circuit_metadata, strict=True):
        shape = pub.observable_index.shape
        evs, stds, raw = (row.reshape(shape) for row in table)
        metadata = {"target_precision": pub.precision, "circuit_metadata": extra}
        results.append(
            ShadowPubResult(
                DataBin(evs=evs, stds=stds, unmitigated_evs=raw, shape=shape),
                metadata | run.metadata([state for state in own if state]),
                object_array([s and s.shadow(s.records) for s in own], pub.sweep.shape),
                object_array([s and s.shadow(s.pilots) for s in own], pub.sweep.shape),
            )
        )
    return results
