"""`torchsnap info`, which checks and times a device."""

import functools
import math
import os
import time

import pytest
import torch

from tests.support.helpers import command
from torchsnap._cli.checks import ops
from torchsnap._cli.checks.comparison import difference
from torchsnap._cli.checks.worker import Step, run_steps
from torchsnap._native import loader


def test_the_check_has_every_op_in_both_precisions_at_two_sizes(capsys):
    assert command("info", "--check") == 0
    output = capsys.readouterr().out
    assert torch.__version__ in output and str(loader.library_path()) in output
    assert len(ops.op_names()) == 27 and output.count(" ok\n") == 4 * 27


def test_a_step_that_raises_crashes_or_hangs_loses_no_other():
    fine = Step("fine", functools.partial(list, ["ok"]))
    raises = Step("raises", functools.partial(int, "one"))
    steps = [fine, raises, Step("crashes", os.abort), fine]
    found = list(run_steps(steps))
    assert [lines[0] for _, lines in found] == ["ok", "FAILED", "FAILED", "ok"]
    assert "invalid literal" in found[1][1][-1] and "code -6" in found[2][1][-1]
    ((_, lines),) = run_steps([Step("hangs", functools.partial(time.sleep, 600))], seconds=0.1)
    assert lines == ["FAILED", "it had not ended after 0.1 s"]


def test_a_report_is_written_as_it_goes(tmp_path, monkeypatch):
    path = tmp_path / "report.txt"

    def steps_that_read_it(steps):
        yield "first", ["FAILED"]
        assert "first" in path.read_text() and torch.__version__ in path.read_text()
        yield "second", ["ok"]

    monkeypatch.setattr("torchsnap._cli.info.run_steps", steps_that_read_it)
    assert command("info", "--report", path) == 1
    assert path.read_text().endswith("first FAILED\n")


def test_a_name_that_no_step_has_is_refused(capsys):
    assert command("info", "--check", "--only", "nothing") == 1
    assert "no step has 'nothing'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("found", "expected"), [([1.0, 2.5], 0.25), ([1.0, math.nan], math.inf), ([1.0], math.inf)]
)
def test_a_wrong_result_shows(found, expected):
    assert difference([torch.tensor(found)], [torch.tensor([1.0, 2.0])]) == expected
