"""Read an OpenDSS model in a process of its own, since a slip in a script can crash the engine."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from gridpipe.errors import InputError

# Many times what a model of 10,000 buses takes.
TIMEOUT_S = 300
Result = TypeVar("Result")


def in_own_process(work: Callable[..., Result], path: Path, *arguments: Any) -> Result:
    """`work(path, *arguments, announce)`. The last is told what the engine is about to get."""
    with tempfile.TemporaryDirectory(prefix="gridpipe-") as folder:
        answer = Path(folder) / "answer"
        answer.write_bytes(pickle.dumps((work, path, *arguments)))
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-c", f"import {__name__} as me; me.serve()", answer],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                capture_output=True,
                timeout=TIMEOUT_S,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"{path} takes OpenDSS over {TIMEOUT_S} s. Save one feeder.") from None
        if child.returncode:
            last = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(
                f"OpenDSS broke down on {path}, and its last words were: {last}. "
                "Check that the script runs in OpenDSS itself."
            )
        result = pickle.loads(answer.read_bytes())
    if isinstance(result, str):
        raise InputError(result)
    return result


def serve() -> None:
    """The other process. Its argument is the file that has the work, and gets the result."""
    target = Path(sys.argv[1])
    work, *arguments = pickle.loads(target.read_bytes())
    try:
        result = work(*arguments, lambda place: print(f"reading {place}", file=sys.stderr))
    except InputError as error:
        result = str(error)
    target.write_bytes(pickle.dumps(result))
