import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from numpy.testing import assert_allclose

from sfpjax import Comparison
from sfpjax._compare._comparison import Row
from sfpjax.plot import convergence, images

TRUTH = np.arange(2.0, 14).reshape(3, 4)


def comparison_of(answers, truth=TRUTH, starts=("",)):
    rows = (
        Row(method, start, x=x, history=np.ones(2))._replace(
            truth=truth, measures={"psnr": None if x is None else 7.25}
        )
        for start in starts
        for method, x in answers.items()
    )
    return Comparison(tuple(rows), "residual", "residual", None)


def test_all_are_on_the_scale_of_the_truth_and_failures_are_named():
    axes = images(comparison_of({"raised": None, "$_": 2j * TRUTH, "wild": np.inf * TRUTH})).axes
    assert [ax.get_title() for ax in axes] == ["Truth", "raised\nfailed", "$_\nPSNR (dB): 7.25", "wild\nfailed"]
    assert [len(ax.images) for ax in axes] == [1, 0, 1, 0]
    assert_allclose(axes[0].images[0].get_array(), (TRUTH - 2) / 11)
    assert_allclose(axes[2].images[0].get_array(), np.minimum((2 * TRUTH - 2) / 11, 1))
    axes[0].figure.canvas.draw()


def test_signals_flat_images_colours_and_pairs():
    flat = comparison_of({"a": TRUTH.ravel()}, truth=None, starts="uv")
    assert [(ax.get_ylabel(), len(ax.lines)) for ax in images(flat).axes] == [("u", 1), ("v", 1)]
    assert images(flat, shape=(2, 2, 3)).axes[0].images[0].get_array().shape == (2, 2, 3)
    pairs = comparison_of(dict.fromkeys("abcd", (TRUTH, np.ones(2))), truth=(1.0, np.ones(2)))
    assert [ax.images[0].get_array().shape for ax in images(pairs).axes] == [(3, 4)] * 5
    with pytest.raises(ValueError, match="do not fill"):
        images(flat, shape=(5, 5))
    with pytest.raises(ValueError, match="colour images"):
        images(flat, shape=(1, 2, 6))
    with pytest.raises(ValueError, match=r"the truth must too, not \(4, 3\)"):
        images(comparison_of({"a": TRUTH}, truth=TRUTH.T))
    with pytest.raises(TypeError, match="Expected the Comparison"):
        images(TRUTH)


def test_a_pdf_has_no_type_3_font_and_no_setting_changes():
    comparison, settings = comparison_of({"θ": TRUTH}), dict(plt.rcParams)
    for figure in images(comparison), convergence(comparison, ax=plt.subplots()[1]):
        figure.savefig(pdf := io.BytesIO(), format="pdf")
        assert b"/Type3" not in pdf.getvalue() and b"/FontFile2" in pdf.getvalue()
    with PdfPages(pdf := io.BytesIO()) as pages:
        pages.savefig(figure)
    assert b"/Type3" in pdf.getvalue() and dict(plt.rcParams) == settings
