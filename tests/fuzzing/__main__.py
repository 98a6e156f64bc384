"""Fuzzes each parser with atheris: `make fuzz ARGS="SECONDS [NAME ...]"`.

First each value of a sample file is swapped for each of some awkward ones; then atheris runs for
that many seconds. A fault is a crash, a hang, an exception that is no refusal, or a NaN from a
file of modest numbers. The first input of each kind of fault is left in build/fuzz.
"""

import faulthandler
import inspect
import random
import resource
import shutil
import sys
import traceback
import warnings

import atheris
import torch

from tests.fuzzing.mutations import WORDS, swapped, swaps
from tests.fuzzing.targets import TARGETS, write_seeds
from tests.support.helpers import ROOT
from tests.support.processes import python

FOLDER = ROOT / "build/fuzz"
MOST_SWEPT = 400  # values of a file
TIMEOUT = 30


def instrument_readers():
    readers = ("_formats.", "_storage.", "fitting._data.", "fitting._fitsnap")
    for name, module in list(sys.modules.items()):
        if name.removeprefix("torchsnap.").startswith(readers):
            for value in vars(module).values():
                for member in vars(value).values() if isinstance(value, type) else [value]:
                    function = getattr(member, "__func__", member)
                    if inspect.isfunction(function) and function.__module__ == name:
                        atheris.instrument_func(inspect.unwrap(function))


def fuzz(name, seconds):
    work, corpus = FOLDER / name / "files", FOLDER / name / "corpus"
    for folder in (work, corpus):
        folder.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    write_seeds(work)
    assert all(values.isfinite().all() for values in TARGETS[name](work / name))
    shutil.copy(work / name, corpus / "seed")
    seen = set()

    def one_input(data, modest=False):
        (work / name).write_bytes(data)
        try:
            finite = all(values.isfinite().all() for values in TARGETS[name](work / name))
            assert finite or not modest, "a silent NaN"
        except (ValueError, OSError):
            pass
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            kind = f"{type(error).__name__}-{place.name}-{place.lineno}"
            if kind not in seen:
                seen.add(kind)
                (FOLDER / name / kind).write_bytes(data)
                print(f"  {kind}: {str(error)[:200]}", flush=True)

    def mutate(data, size, seed):
        generator, (places, words) = random.Random(seed), swaps(name, data)
        if not places or generator.random() < 0.5:
            return atheris.Mutate(data, size)
        return swapped(data, generator.choice(places), generator.choice(words))[:size]

    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    sample = (corpus / "seed").read_bytes()
    places, words = swaps(name, sample)
    for place in places[:MOST_SWEPT]:
        for word in words:
            faulthandler.dump_traceback_later(TIMEOUT, exit=True)
            one_input(swapped(sample, place, word), modest=word in WORDS)
    faulthandler.cancel_dump_traceback_later()

    instrument_readers()
    options = [
        f"-max_total_time={seconds}",
        f"-timeout={TIMEOUT}",
        f"-artifact_prefix={FOLDER / name}/",
    ]
    atheris.Setup([name, str(corpus), *options], one_input, custom_mutator=mutate)
    atheris.Fuzz()


def main(seconds="60", *names):
    if seconds == "--worker":
        fuzz(*names)
    failed = 0
    for name in names or TARGETS:
        command = "-m", "tests.fuzzing", "--worker", name, seconds
        done = python(*command, check=False, cwd=ROOT, errors="replace", timeout=None)
        failed += done.returncode != 0 or done.stdout != ""
        print(f"{name}: {done.stderr[-1500:] if done.returncode else done.stderr.splitlines()[-1]}")
        print(done.stdout, end="", flush=True)
    return failed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
