"""Puts delays on a device's timing grid, in its own unit. A delay loses any other on the way."""

import math
import warnings

from qiskit import QuantumCircuit
from qiskit.circuit import Delay, ParameterExpression
from qiskit.circuit.classical import expr
from qiskit.transpiler import InstructionDurations, Target
from qiskit.transpiler.passes import TimeUnitConversion


def aligned(circuit: QuantumCircuit, target: Target | None) -> QuantumCircuit:
    """Convert every delay of known length, in any block."""
    if target is None or target.dt is None:
        return circuit
    if "delay" not in circuit.count_ops() and not circuit.has_control_flow_op():
        return circuit
    grid = math.lcm(target.pulse_alignment, target.acquire_alignment)
    result, converted = circuit.copy_empty_like(), {}
    for item in circuit.data:
        operation = None
        if item.is_control_flow():
            blocks = [aligned(block, target) for block in item.operation.blocks]
            operation = item.operation.replace_blocks(blocks)
        elif item.name == "delay" and not isinstance(item.params[0], ParameterExpression):
            if (key := f"{item.params[0]!r} {item.operation.unit}") not in converted:
                converted[key] = _on_grid(item.operation, target.dt, grid)
            operation = converted[key]
        result.append(item if operation is None else item.replace(operation=operation))
    return result


def _on_grid(delay: Delay, dt: float, grid: int) -> Delay:
    length = delay.params[0]
    if delay.unit == "expr" and any(
        isinstance(x, expr.Stretch) for x in expr.iter_identifiers(length)
    ):
        return delay
    if delay.unit != "dt":
        # Qiskit's pass skips blocks, and any circuit with a stretch, so it gets one delay.
        alone = QuantumCircuit(1)
        alone.append(delay, [0])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Duration is rounded")
            (length,) = TimeUnitConversion(InstructionDurations(dt=dt))(alone).data[0].params
    return Delay(round(length / grid) * grid)
