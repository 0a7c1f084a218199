"""Hold BLAS to one thread during a solve: its products are too small to gain from more."""

import threading
from typing import Any


class _OneBlasThread:
    """A context that nests and that threads may share. It costs microseconds to enter."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._libraries: list[Any] | None = None
        self._restore: list[tuple[Any, int]] = []

    def _blas_libraries(self) -> list[Any]:
        if self._libraries is None:
            import scipy.linalg  # noqa: F401  It loads the BLAS that Numba calls.
            from threadpoolctl import ThreadpoolController

            self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        return self._libraries

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._restore = []
                for library in self._blas_libraries():
                    threads = library.get_num_threads()
                    if threads and threads > 1:
                        self._restore.append((library, threads))
                        library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for library, threads in self._restore:
                    library.set_num_threads(threads)


one_blas_thread = _OneBlasThread()
