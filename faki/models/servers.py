"""`umbridge`: a batched model from a UM-Bridge server.

faki needs only two requests of the protocol. The UM-Bridge client is not used, since it rejects a whole response in
which the Python server has written one `nan` or `None`.
"""

import json
import math
import re
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from faki.errors import ModelError
from faki.models import child_processes
from faki.models.dispatch import Dispatcher
from faki.models.members import MemberModel
from faki.models.tasks import MachineFailure, Outcome, Round, Task, Work, validate_outputs

_CONNECT_TIMEOUT_SECONDS = 60.0
_UNAVAILABLE_STATUSES = (408, 429, 502, 503, 504)  # of an overloaded server or its proxy
_JSON_LITERALS = {"None": "null", "nan": "NaN", "inf": "Infinity"}
_LITERAL_PATTERN = re.compile(r'"(?:[^"\\]|\\.)*"|None|nan|inf')  # strings are matched so that they stay unchanged


def umbridge(
    url: str,
    name: str = "forward",
    *,
    config: Mapping[str, Any] | None = None,
    workers: int = 1,
    timeout: float | None = None,
    retries: int = 0,
) -> MemberModel:
    """Make a batched model from a UM-Bridge server.

    A member's (d,) parameters are split among the server's inputs, and its outputs are joined. A null counts as NaN.

    Args:
        url: The server's address, like "http://127.0.0.1:4242".
        name: The model's name on that server.
        config: Options that go with every request.
        workers: How many requests the server handles at once.
        timeout: Seconds for each attempt. The server cannot be told to stop, so a request keeps its slot among the
            `workers` until it is answered, and the next one's time starts only then.
        retries: Further attempts for a member that fails.

    Returns:
        A model to pass as `forward`, or to call on (J, d) members for their (J, m) outputs.
    """
    dispatcher = Dispatcher(workers=workers, timeout=timeout, retries=retries, is_external=True)
    if not url.lower().startswith(("http://", "https://")):
        raise ValueError(f'url must be like "http://127.0.0.1:4242", not {url!r}')
    url, model = url.rstrip("/"), {"name": name, "config": dict(config or {})}
    try:
        sizes = _post_json(f"{url}/InputSizes", model, _CONNECT_TIMEOUT_SECONDS)["inputSizes"]
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"{url} does not serve a UM-Bridge model {name!r}: {error}") from error
    server = _Server(url, model, sizes, dispatcher.timeout or math.inf, workers)
    return MemberModel(server.build_work, dispatcher)


def _post_json(url: str, content: dict[str, Any], timeout: float | None) -> dict[str, Any]:
    request = urllib.request.Request(url, json.dumps(content).encode(), {"Content-Type": "application/json"})
    try:
        with urllib.request.urlopen(request, timeout=timeout) as response:
            text = response.read().decode(errors="replace")
    except urllib.error.HTTPError as error:
        with error:
            error_type = ConnectionError if error.code in _UNAVAILABLE_STATUSES else ValueError
            raise error_type(f"status {error.code}: {error.read(2000).decode(errors='replace')}") from None
    result = dict(json.loads(_LITERAL_PATTERN.sub(lambda match: _JSON_LITERALS.get(match[0], match[0]), text)))
    if "error" in result:
        raise ValueError(str(result["error"]))
    return result


@dataclass
class _Server:
    url: str
    model: dict[str, Any]  # its name and its config
    sizes: list[int]
    timeout: float
    workers: int
    max_busy_timeouts: int = 10  # multiples of `timeout` to wait while the server is busy with runs that timed out

    def __post_init__(self) -> None:
        self._free_slots = threading.Semaphore(self.workers)
        self._last_request_time = -math.inf

    def build_work(self, round: Round) -> Work:
        if len(round.names) != sum(self.sizes):
            raise ValueError(f"{self.url} takes {sum(self.sizes)} parameters, but there are {len(round.names)}")
        return self._run_member

    def _run_member(self, task: Task) -> Outcome:
        while not self._free_slots.acquire(timeout=child_processes.POLL_INTERVAL_SECONDS):
            child_processes.raise_if_cancelled(task.round_id)
            if (waited := time.monotonic() - self._last_request_time) > self.max_busy_timeouts * self.timeout:
                raise ModelError(
                    f"After {waited:.3g} s, {self.url} is still busy with runs that timed out. Restart the server and "
                    "try again; with a checkpoint, no finished run is lost."
                )
        self._last_request_time = time.monotonic()
        return child_processes.call_with_timeout(lambda: self._request_outputs(task), task.round_id, self.timeout)

    def _request_outputs(self, task: Task) -> Outcome:
        try:
            inputs = [part.tolist() for part in np.split(task.values, np.cumsum(self.sizes)[:-1])]
            parts = _post_json(f"{self.url}/Evaluate", self.model | {"input": inputs}, None)["output"]
            return validate_outputs([value for part in parts for value in part], task.shape, None)
        except Exception as error:
            failure_type = MachineFailure if isinstance(error, OSError) else str  # a lost connection
            return Outcome(failure=failure_type(f"the request failed: {type(error).__name__}: {error}"))
        finally:
            self._free_slots.release()
