"""A signal stops the process, tidily and once, wherever it finds it."""

import sys

import pytest
from support import run

PROGRAM = """
import signal, time
from dtifit_psd import stopping
from dtifit_psd.io.output.staging import _uninterrupted

def send():
    signal.raise_signal(signal.SIGTERM)

class Finalised:
    def __del__(self):
        send()

def dropped():
    try:
        send()
    except BaseException:
        pass

def kept():
    global error
    try:
        send()
    except BaseException as caught:
        error = caught

def converted():
    try:
        send()
    except BaseException as caught:
        raise ImportError from caught

def before_a_commit():
    stopping.RETRY_SECONDS = 0.2
    dropped()
    with _uninterrupted():
        time.sleep(0.4)
        print("committed")

stopping.PATIENCE_SECONDS = 0.3
with stopping.stopped_by([signal.SIGTERM], print):
    try:
        {}()
        time.sleep(8)
        print("went on")
    finally:
        send()
        time.sleep(0.4)
        print("tidied")
"""


@pytest.mark.parametrize(
    "where", ["send", "Finalised", "dropped", "kept", "converted", "before_a_commit"]
)
def test_a_signal_is_never_lost(where):
    done = run(sys.executable, "-c", PROGRAM.format(where), status=143)
    assert done.stdout.split() == ["15", *["committed"] * ("commit" in where), "tidied"]
    assert done.stderr == ""
