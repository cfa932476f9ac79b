"""Amounts of bytes and time, as people read them."""

MIB = 2**20


def in_bytes(count: float) -> str:
    for power, unit in (40, "TiB"), (30, "GiB"), (20, "MiB"):
        if count >= 2**power:
            return f"{count / 2**power:.4g} {unit}"
    return f"{count / 2**10:.4g} KiB"


def in_core_hours(hours: float) -> str:
    return f"{max(float(f'{hours:.2g}'), 0.01):,g} core-hours"


def in_time(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 90 else f"{minutes // 60} h {minutes % 60:02} min"
