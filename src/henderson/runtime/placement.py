"""Which device a program runs on, and how much memory it has there."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import jax

from henderson.errors import InputError

Device: TypeAlias = "jax.Device"  # type: ignore[valid-type]
Devices: TypeAlias = "Device | Sequence[Device] | str | None"

# Where Linux lists the control groups of a process, and where it has the groups themselves.
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def choose(device: Devices) -> tuple[Device, ...]:
    """From a device, a list of them or a platform's name; by default JAX's default device, or all it has."""
    device = jax.default_device.value if device is None else device
    if device is None or isinstance(device, str):
        try:
            return tuple(jax.local_devices(backend=device))
        except RuntimeError:
            raise InputError(f"JAX has no {device!r} device here; it has {jax.local_devices()}.") from None
    devices = tuple(device) if isinstance(device, Sequence) else (device,)
    if not devices or not all(isinstance(each, jax.Device) for each in devices):
        raise InputError(f"device is {device!r}; it must be one of jax.devices(), a list of them, or 'gpu'.")
    return tuple(dict.fromkeys(devices))


@functools.cache
def host() -> Device:
    """The first CPU; or JAX's first device, if it has been told to leave the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def for_small_work() -> Device:
    """The host, since an accelerator takes longer to start such work. `jax.default_device` overrules that."""
    return host() if jax.default_device.value is None else choose(None)[0]


def for_one_fit(device: Devices, large: bool, needed_bytes: float) -> Device:
    """The user's `device`. By default a fit goes to an accelerator only if it is `large` and fits."""
    if device is None:
        usual = choose(None)[0]
        return usual if large and needed_bytes <= memory_bytes(usual) else for_small_work()
    chosen = choose(device)
    if len(chosen) > 1 and not isinstance(device, str):
        raise InputError(f"A single fit runs on one device, and device lists {len(chosen)}.")
    if needed_bytes > (available := memory_bytes(chosen[0])):
        raise InputError(
            f"This model's equations would take about {needed_bytes / 2**30:,.1f} GiB, and {chosen[0]} has "
            f"{available / 2**30:,.1f} GiB. Fit it with device='cpu'."
        )
    return chosen[0]


def placed(device: Device) -> contextlib.AbstractContextManager[object]:
    """A context in which programs run on the device."""
    usual = jax.default_device.value is None and device == jax.local_devices()[0]
    return contextlib.nullcontext() if usual else jax.default_device(device)


def _group_limits() -> list[Path]:
    """The files that may limit a container or a batch job: those of its group and of each above it."""
    groups = [Path("/")]
    with contextlib.suppress(OSError):
        groups += map(
            Path, re.findall(r"^\d+:(?:|.*\bmemory\b.*):(/.*)$", _OWN_GROUPS.read_text(), re.MULTILINE)
        )
    within = {each.relative_to("/") for group in groups for each in (group, *group.parents)}
    return [
        path
        for each in within
        for path in (_GROUPS / each / "memory.max", _GROUPS / "memory" / each / "memory.limit_in_bytes")
    ]


def memory_bytes(device: Device | None = None) -> float:
    """That of an accelerator; else of the machine, or of its container. It is infinite if none is known."""
    if device is not None and device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _group_limits():
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min(limits)
