"""CRC-16/MODBUS."""


def _table_entry(value: int) -> int:
    for _ in range(8):
        value = (value >> 1) ^ 0xA001 if value & 1 else value >> 1
    return value


_TABLE = tuple(map(_table_entry, range(256)))


def crc16(data: bytes) -> bytes:
    """Compute the CRC's two bytes as they go on the wire, low one first."""
    value = 0xFFFF
    for byte in data:
        value = (value >> 8) ^ _TABLE[(value ^ byte) & 0xFF]
    return value.to_bytes(2, "little")
