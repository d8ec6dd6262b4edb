"""A researcher can copy any published method into a script: it uses only what is public."""

import ast
import inspect
import re
import runpy

import jax
import numpy as np
import pytest
from batches import ball_and_box

import sfpjax as sfp
from sfpjax.methods import _published

PUBLISHED = [name for name, member in vars(_published).items() if inspect.isclass(member)]
FILES = sorted({inspect.getsourcefile(getattr(_published, name)) for name in PUBLISHED})


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.rpartition("_published")[2][1:])
def test_a_copy_uses_public_names_alone_and_takes_the_same_steps(file, tmp_path):
    with open(file, encoding="utf-8") as original:
        (script := tmp_path / "mine.py").write_text(source := original.read(), "utf-8")
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("sfpjax"):
            assert "._" not in node.module
            assert {one.name for one in node.names} <= set(__import__(node.module, fromlist=["*"]).__all__)
        assert not isinstance(node, ast.Attribute) or not re.fullmatch(r"_(?!_|replace$)\w+", node.attr)

    problem, x0 = ball_and_box()
    copies = {name: cls for name, cls in runpy.run_path(str(script)).items() if name in PUBLISHED}
    assert copies

    def answers(classes):
        return jax.jit(lambda: [sfp.unroll(problem, cls(), x0, 2).x for cls in classes])()

    np.testing.assert_array_equal(answers(copies.values()), answers([getattr(_published, name) for name in copies]))
