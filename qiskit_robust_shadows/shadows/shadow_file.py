"""How a whole shadow is laid out in a file."""

from dataclasses import asdict
from typing import Any

from ..core.archive import require
from ..core.messages import check_integer, check_qubits
from . import storage
from .calibration import decode_calibration, encode_calibration
from .data import ShadowData
from .register import Register


def encode_shadow(data: ShadowData, register: Register) -> dict[str, Any]:
    distinct = list(dict.fromkeys(c for c in data.calibrations if c is not None))
    return {
        "register": asdict(register),
        "device_qubits": data.device_qubits,
        "records": [storage.encode_record(record) for record in data.records],
        "calibrations": [encode_calibration(calibration) for calibration in distinct],
        "calibration_of_record": [c and distinct.index(c) for c in data.calibrations],
    }


def decode_shadow(content: dict[str, Any]) -> tuple[ShadowData, Register]:
    records = storage.decode_records(content["records"])
    distinct = [decode_calibration(part) for part in content["calibrations"]]
    calibrations = tuple(i if i is None else distinct[i] for i in content["calibration_of_record"])
    saved = content["register"]
    width, device_width = check_integer("num_qubits", saved["num_qubits"]), saved["device_width"]
    placed = check_qubits(saved["placed"], device_width)
    register = Register(width, check_qubits(saved["qubits"], width), device_width, placed)
    data = ShadowData(records, calibrations, check_qubits(content["device_qubits"]))
    require(len(placed) == len(register.qubits) * (device_width is not None), "layout")
    require(len(calibrations) == len(records), "list of calibrations")
    extra = len(data.device_qubits) - len(register.qubits)
    require(extra == 0 or (extra > 0 and data.is_absorbed), "qubits")
    require(len(data.device_qubits) == data.scheme.num_qubits, "qubits")
    return data, register
