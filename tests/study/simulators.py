"""Simulators that other processes can import."""

import os
import random
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

from botorch_levelset import Study


def wavy(x):
    """Noisy to a model, but the same in every process."""
    return float(torch.sin(5 * x[0]) + 0.2 * torch.sin(1e4 * x.sum()))


def global_noise(x):
    return 1e6 * random.random() + 1e3 * np.random.rand() + float(torch.rand(()))


def kills_a_worker_once(flag, x):
    time.sleep(0.05)
    with suppress(FileExistsError):
        Path(flag).touch(exist_ok=False)
        os.kill(os.getpid(), signal.SIGKILL)
    return global_noise(x)


def resume(path, budget, own):
    Study.load(path, **own).ask()  # It stays pending.
    return Study.load(path, **own).run(wavy, budget, progress=False).history()


def dies_on_the_right(way, x):
    """Every way to die, for runs above 0.8. The others take long enough to be caught up in it."""
    if x[0] < 0.8:
        time.sleep(0.1)
        return float(x[0])
    match way:
        case "exit":
            sys.exit(0)
        case "hard exit":
            os._exit(3)
        case "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        case "hang":
            time.sleep(600)
    raise ValueError(way)


WORKER = {"offset": 0}


def set_offset(offset, flag):
    WORKER.update(offset=offset, flag=flag)


def offset_after_a_kill(x):
    kills_a_worker_once(WORKER["flag"], x)
    return WORKER["offset"]
