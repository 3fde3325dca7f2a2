"""The peak memory of a process."""

import re
import resource
from pathlib import Path


def peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would report the parent's peak if that was larger.
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
