"""The sampler that returns shadows."""

from collections.abc import Iterable
from copy import copy
from typing import Any

from qiskit.primitives import BaseSamplerV2, DataBin, PrimitiveResult

from ..ensembles.local_clifford import LocalClifford
from .base import ShadowPrimitive
from .budget import fixed_orders, fixed_size
from .forecast import Forecast
from .job import ShadowJob
from .options import ShadowOptions
from .pubs import Sweep, each_pub, read_sampler_pub
from .results import ShadowSamplerPubResult, object_array
from .run import Run
from .subjects import State


class RobustShadowSampler(ShadowPrimitive, BaseSamplerV2):
    """Measures states in random bases, and returns a calibrated ``ClassicalShadow`` of each.

    Args:
        mode: None for ideal Aer or the open Runtime session, or a ``BackendV2``, a Runtime
            ``Session`` or ``Batch``, or any ``BaseSamplerV2``.
        options: ``ShadowOptions``, or a dict of its fields.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> bell = QuantumCircuit(2)
        >>> _ = bell.h(0), bell.cx(0, 1)
        >>> shadow = RobustShadowSampler().run([bell], shots=1000).result()[0].shadow
        >>> shadow.expectation("YY").value
        -1.0
    """

    _auto_ensemble = LocalClifford()

    def run(
        self, pubs: Iterable[Any], *, shots: int | None = None
    ) -> ShadowJob[PrimitiveResult[ShadowSamplerPubResult]]:
        """Measure each pub: a circuit without final measurements, or ``(circuit, values, shots)``.

        ``shots`` is settings times shots per setting, for one parameter set.
        """
        options = self._snapshot()
        prepared = self._prepare(pubs, shots, options)
        states = [state for _, own in prepared for state in own]
        metadata = [copy(sweep.circuit.metadata) for sweep, _ in prepared]

        def work(run: Run) -> PrimitiveResult[ShadowSamplerPubResult]:
            self._equip(run, states, pursuing=False)
            run.measure(fixed_orders(states, run.calibrations, options))
            results = []
            for (sweep, own), extra in zip(prepared, metadata, strict=True):
                shadows = object_array([state.shadow(state.records) for state in own], sweep.shape)
                data = DataBin(shadows=shadows, shape=sweep.shape)
                details = {"circuit_metadata": extra} | run.metadata(own)
                results.append(ShadowSamplerPubResult(data, details, shadows))
            return PrimitiveResult(results, metadata={"version": 2})

        return self._launch(work, options, states)

    def forecast(self, pubs: Iterable[Any], shots: int | None = None) -> Forecast:
        """What :meth:`run` would cost now. Nothing is run."""
        options = self._snapshot()
        states = [state for _, own in self._prepare(pubs, shots, options) for state in own]
        return self._forecast(states, options, pursuing=False)

    def _prepare(
        self, pubs: Iterable[Any], shots: int | None, options: ShadowOptions
    ) -> list[tuple[Sweep, list[State]]]:
        ensemble = options._ensemble(self._auto_ensemble)
        prepared = []
        for sweep, own_shots in [read_sampler_pub(pub, shots) for pub in each_pub(pubs)]:
            compiled = self._bench.compile(sweep.circuit, ensemble, options._uses_pec)
            states = [
                self._bench.sampler_state(compiled, row, ensemble, options) for row in sweep.values
            ]
            for state in states:
                state.shots = own_shots
            for state in states[:1]:
                fixed_size(state, options)
                if not len(state.sums.letters):
                    self._bench.plan(state)  # refuses an ensemble that needs something to aim at
            prepared.append((sweep, states))
        return prepared
