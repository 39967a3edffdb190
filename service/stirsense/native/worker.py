"""The second process of `ahead.py`: compiles one entry point, and prints its key and its code."""

import importlib
import os
import sys
import threading
from contextlib import suppress

_PULSE_SECONDS = 0.5


def main(module: str, name: str) -> None:
    writing = threading.Lock()

    def end_with_parent() -> None:
        # By writing: on Windows, a thread that waits for piped input deadlocks the import of NumPy.
        with suppress(OSError):
            while not threading.Event().wait(_PULSE_SECONDS):
                with writing:
                    os.write(1, b"\n")
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    from stirsense.native.compiler import compile_all, key_of, serialised  # slow, so after the thread

    compiled = compile_all([getattr(importlib.import_module(module), name)])
    writing.acquire()
    sys.stdout.buffer.write(f"{key_of(f'{module}.{name}')}\n".encode() + serialised(compiled, None))
    sys.stdout.flush()
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
