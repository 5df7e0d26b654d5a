"""Whether a saved file is whole, found before HDF5 parses it: damage can make HDF5 hang, or return zeros.

A file ends with a digest of all that is before it. Earlier versions lack one, so a process that can be stopped inspects
them. That process runs this module as a script, and so it imports nothing of the package.
"""

import hashlib
import math
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import BinaryIO, Literal

_MARK = b"flcm-sha256:"
_LENGTH = len(_MARK) + 64
_SECTOR = 512
# Parsing may take this many seconds of the processor, and one more for each so many bytes.
_SECONDS, _BYTES_A_SECOND = 2.0, 5e6
Finding = Literal["whole", "doubtful", "damaged", "unchecked"]


def seal(path: Path) -> None:
    """Append the digest. HDF5 ignores what follows its own data."""
    with path.open("rb+") as file:
        file.write(_trailer(file, path.stat().st_size))


def is_sealed(path: Path) -> bool | None:
    """Whether the file matches its digest. None if it has none."""
    with path.open("rb") as file:
        file.seek(size := max(path.stat().st_size - _LENGTH, 0))
        stored = file.read()
        return stored == _trailer(file, size) if stored.startswith(_MARK) else None


def _trailer(file: BinaryIO, size: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, 1 << 20):
        digest.update(file.read(min(1 << 20, size - start)))
    return _MARK + digest.hexdigest().encode()


def inspect(path: Path) -> Finding:
    """Read a file without a digest in another process. "doubtful" means that a zeroed sector may hide in it."""
    command, patience = [sys.executable, "-P", __file__, str(path)], 60 + 10 * _allowance(path)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    try:
        said = subprocess.run(
            command, capture_output=True, timeout=patience, env=environment, check=False
        ).stdout.split()
    except subprocess.TimeoutExpired:
        return "damaged"
    except OSError:
        return "unchecked"
    if b"began" not in said:
        return "unchecked"
    return "whole" if b"whole" in said else "doubtful" if b"doubtful" in said else "damaged"


def _allowance(path: Path) -> float:
    return _SECONDS + path.stat().st_size / _BYTES_A_SECOND


def _examine(path: Path) -> Finding:
    import h5py

    print("began", flush=True)
    if sys.platform != "win32":
        signal.setitimer(signal.ITIMER_VIRTUAL, _allowance(path))
    finding: Finding = "whole"
    with h5py.File(path, "r") as file, path.open("rb") as raw:
        ours = str(file.attrs.get("format")) == "flcm" and file.attrs["format_version"].item()
        for name, variable in file.items() if ours else ():
            if not name.startswith(("result", "structure")):
                continue
            chunks = [variable.id.get_chunk_info(number) for number in range(variable.id.get_num_chunks())]
            wanted = math.prod(-(-length // own) for length, own in zip(variable.shape, variable.chunks, strict=True))
            if not variable.fletcher32 or len({chunk.chunk_offset for chunk in chunks}) != wanted:
                return "damaged"
            for chunk in chunks:
                if chunk.filter_mask or variable.id.read_direct_chunk(chunk.chunk_offset)[0]:
                    return "damaged"
                # Zeros pass their own checksum.
                raw.seek(start := chunk.byte_offset // _SECTOR * _SECTOR)
                if chunk.size <= _SECTOR and not any(raw.read(max(_SECTOR, chunk.byte_offset + chunk.size - start))):
                    finding = "doubtful"
            variable[...]
    return finding


if __name__ == "__main__":
    print(_examine(Path(sys.argv[1])))
