import json
import shlex
from typing import NamedTuple

import jax
import pytest

from sfpjax._cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in a folder that holds one small problem in two forms."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "A.csv").write_text("1,0.5\n0,0.5\n-1,0.5\n")
    (tmp_path / "b.csv").write_text("b\n1\n0.5\n0\n")
    (tmp_path / "p.toml").write_text('version = 1\nA = "A.csv"\nC = "box:0,2"\nQ = "ball:b.csv,0.25"\n')

    def run(command):
        return Outcome(main(shlex.split(command)), *capsys.readouterr())

    yield run
    jax.config.update("jax_enable_x64", True)
