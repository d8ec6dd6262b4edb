"""Tables as LaTeX, held against pdflatex."""

import contextlib
import shutil
import subprocess
import sys
import unicodedata

import pytest

from sfpjax._compare._latex import escape
from sfpjax._compare._tables import Column, as_latex

LABELS = [
    "θₙ₊₁ = 1/n²",
    "ℓ₁ ball, x ∈ ℝⁿ",
    "López, Erdős, Dąbrowski, Nguyễn Việt",
    "‖Aᵀx̄‖ ≤ 10⁻³, θ̂",
    "[a_b] & 5% {#$^~\\}",
]


def table(labels, own=None):
    return as_latex([Column("Method", labels), Column("Δ (µm)", ["1 ± 2"] * len(labels), numeric=True)], own or {})


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("θₙ₊₁", r"$\theta$${}_{n + 1}$"),
        ("ℓ₁ ∈ ℝ", r"$\ell$${}_{1}$ $\in$ $\mathbf{R}$"),
        ("Martín", r"Mart\'{\i}n"),
        (unicodedata.normalize("NFD", "Martín"), r"Mart\'{\i}n"),
        ("θ̂ ≠ 5%", r"$\hat{\theta}$ $\ne$ 5\%"),
    ],
)
def test_unicode_becomes_commands(text, latex):
    assert escape(text) == latex


def test_what_pdflatex_lacks_is_refused_unless_it_is_in_the_users_own_latex():
    with pytest.raises(ValueError, match=r"no 'Ж' \(CYRILLIC CAPITAL LETTER ZHE\), which is in 'Жук'"):
        table(["Жук"])
    assert r"Zhuk $\ensuremath{\theta}_k$" in table(["Жук"], {"Жук": "Zhuk $θ_k$"})
    with pytest.warns(UserWarning, match="needs a package"):
        assert "Жук" in table(["Zhuk"], {"Zhuk": "Жук"})


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_every_character_that_is_not_refused_compiles(tmp_path):
    signs = [sign for sign in map(chr, range(sys.maxunicode + 1)) if unicodedata.category(sign)[0] != "C"]
    signs = [sign for sign in signs if sign.isprintable() and not unicodedata.name(sign, "CJK").startswith("CJK")]
    accented = [base + accent for base in "xi1 ßθ∈ₙℝ{" for accent in signs if unicodedata.combining(accent)]
    accepted = []
    for text in signs + accented:
        with contextlib.suppress(ValueError):
            escape(text)
            accepted.append(text)
    assert len(accepted) > 1500
    lines = ["".join(accepted[start : start + 20]) for start in range(0, len(accepted), 20)]
    tables = [table(LABELS), table(["a"], {"a": "θₙ, $θₙ² ∈ ℝ$, é"}), *(table([line]) for line in lines)]
    document = "\n\n".join([r"\documentclass{article}\tracinglostchars=3\begin{document}", *tables, r"\end{document}"])
    (tmp_path / "t.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1000:]
