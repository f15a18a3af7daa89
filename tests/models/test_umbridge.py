"""UM-Bridge: the manual's example against a real server on the loopback address, and time-outs against a mock."""

import re
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import faki
from faki.models import servers
from faki.models.evaluate import evaluate
from faki.models.tasks import Round

# serve_models listens on every interface unless it is handed a socket.
SERVER = """
import socket, sys, aiohttp.web, umbridge

class Forward(umbridge.Model):
    def get_input_sizes(self, config): return [2, 1]
    def get_output_sizes(self, config): return [1, 2]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config):
        (a, b), (c,) = parameters
        return [[a + b], [b * c, 1 / c] if b < 2 else [None, float("nan")]]

run_app = aiohttp.web.run_app
aiohttp.web.run_app = lambda app, **_: run_app(app, sock=socket.socket(fileno=int(sys.argv[1])))
umbridge.serve_models([Forward("forward")])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="hands a socket to the server")
def test_manual_example_returns_outputs_and_survives_server_errors(monkeypatch):
    pytest.importorskip("umbridge")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    page = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")
    recipe = re.search(r"```py\n(model = faki\.models\.umbridge.*?)```", page, re.DOTALL)[1]
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = subprocess.Popen([sys.executable, "-c", SERVER, str(listener.fileno())], pass_fds=[listener.fileno()])
        recipe = recipe.replace("4242", str(listener.getsockname()[1]))
    try:
        exec(recipe, namespace := {"np": np, "faki": faki})
        with pytest.warns(faki.InversionWarning, match="(?s)1 of 3 members failed.*member 1.*500"):
            outputs = namespace["model"]([[0.1, 0.2, 3], [1, 1, 0], [1, 2, 4]])
        with pytest.raises(ValueError, match=r"does not serve.*'backward'"):
            exec(recipe.replace("forward", "backward"), namespace)
    finally:
        server.kill()
        server.wait()
    np.testing.assert_array_equal(outputs, [[0.1 + 0.2, 0.2 * 3, 1 / 3], [np.nan] * 3, [3, np.nan, np.nan]])


@pytest.fixture
def gate(monkeypatch):
    """A server that takes one request at a time, and is stuck on a negative parameter until the gate opens."""
    gate, busy = threading.Event(), threading.Lock()

    def post(url, content, timeout):
        if url.endswith("/InputSizes"):
            return {"inputSizes": [1]}
        with busy:
            if content["input"][0][0] < 0:
                gate.wait(60)
            return {"output": content["input"]}

    monkeypatch.setattr(servers, "_post_json", post)
    yield gate
    gate.set()


def test_timeout_does_not_fail_queued_members(gate, caplog):
    threading.Timer(1.3, gate.set).start()
    model = faki.models.umbridge("http://127.0.0.1", timeout=0.5)
    outputs, failures, _ = evaluate(model, np.array([[-1.0], [1], [2]]), Round(0, 0, ["a"]))
    assert not failures and outputs[:, 0].tolist() == [-1, 1, 2]
    assert caplog.messages == ["Round 0, member 0 was run again: timed out after 0.5 s"]


def test_unresponsive_server_raises(gate):
    with pytest.raises(faki.ModelError, match="still busy"):
        faki.models.umbridge("http://127.0.0.1", timeout=0.02)([[-1.0], [1]])


def test_wrong_parameter_count_is_rejected(gate):
    with pytest.raises(ValueError, match="takes 1 parameters, but there are 2"):
        faki.models.umbridge("http://127.0.0.1")([[1.0, 2.0]])


@pytest.mark.parametrize("join", [np.concatenate, lambda parts: [*parts[0], *parts[1]]])
def test_null_is_one_missing_output(join):
    np.testing.assert_array_equal(faki.per_member(lambda x: join([[1.0], [None, 3]]))([[0.0]]), [[1, np.nan, 3]])
