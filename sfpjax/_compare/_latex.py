"""Unicode text as LaTeX that pdfLaTeX compiles without any package."""

import re
import unicodedata
from itertools import groupby

from sfpjax._host import warn


def _commands(pairs: str) -> dict[str, str]:
    """From words such as ≤le: a character, and the name of its command."""
    return {word[0]: f"\\{word[1:]}" for word in pairs.split()}


_MARKUP = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*`"},  # `\\` would take [ or * as its option, and ` forms ligatures
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
# pdfLaTeX has Greek letters only as symbols, and none for those that look like Latin ones.
_SYMBOLS = {
    **{
        letter: f"\\{name.title() if letter.isupper() else name}"
        for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
        for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
    },
    **{letter: rf"\mathrm{{{latin}}}" for letter, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)},
    "ο": "o",
    "−": "-",
    "∕": "/",
    "⁄": "/",
    "∗": "*",
    "′": "{}'",
    "≔": ":=",
    **_commands("ϵepsilon εvarepsilon ϑvartheta ϕphi φvarphi ϖvarpi ϱvarrho ςvarsigma"),
    **_commands("ℓell ℏhbar ℜRe ℑIm ℵaleph ∆Delta ∇nabla ∂partial"),
    **_commands("±pm ∓mp ×times ⋅cdot ∙bullet ∘circ ⋆star ⊕oplus ⊗otimes ⊙odot √surd ∑sum ∏prod ∫int ∞infty ⋯cdots"),
    **_commands("≤le ≥ge ⩽le ⩾ge ≠ne ≈approx ≃simeq ≅cong ∼sim ≡equiv ∝propto ≪ll ≫gg ≺prec ≻succ ⪯preceq ⪰succeq"),
    **_commands("∈in ∉notin ∋ni ⊂subset ⊃supset ⊆subseteq ⊇supseteq ∩cap ∪cup ⋂bigcap ⋃bigcup ∖setminus ∅emptyset"),
    **_commands("→to ←gets ↔leftrightarrow ↦mapsto ⇒Rightarrow ⇐Leftarrow ⇔Leftrightarrow ⇀rightharpoonup"),
    **_commands("↑uparrow ↓downarrow ↗nearrow ↘searrow ∀forall ∃exists ∧wedge ∨vee ⊤top ⊥perp ⟂perp"),
    **_commands("‖| ∥| ∣mid ⟨langle ⟩rangle 〈langle 〉rangle ⌊lfloor ⌋rfloor ⌈lceil ⌉rceil"),
}
# LaTeX reads these as they are; the second group only in its font encoding T1.
_TEXT = "ßẞǄǅǆæÆøØœŒłŁıȷ¡¿‐‑‒–—―‘’“”…·•†‡§¶°‰‱÷¬¦©®℗™℠№℃℧℮€£¥¢¤₡₤₦₩₫₱฿ƒ¼½¾´¨¯¸ˆˇ˘˙˜˝※‽⁎⁒℞␢␣◦◯♪"
_TEXT_IN_T1 = "ðÐđĐþÞŋŊ«»‹›„‚˛"
# Each combining accent's command in text, and in mathematics.
_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": ("`", "grave"),
    "\N{COMBINING ACUTE ACCENT}": ("'", "acute"),
    "\N{COMBINING CIRCUMFLEX ACCENT}": ("^", "hat"),
    "\N{COMBINING TILDE}": ("~", "tilde"),
    "\N{COMBINING MACRON}": ("=", "bar"),
    "\N{COMBINING OVERLINE}": ("=", "bar"),
    "\N{COMBINING BREVE}": ("u", "breve"),
    "\N{COMBINING DOT ABOVE}": (".", "dot"),
    "\N{COMBINING DIAERESIS}": ('"', "ddot"),
    "\N{COMBINING RING ABOVE}": ("r", "mathring"),
    "\N{COMBINING DOUBLE ACUTE ACCENT}": ("H", None),
    "\N{COMBINING CARON}": ("v", "check"),
    "\N{COMBINING DOT BELOW}": ("d", None),
    "\N{COMBINING COMMA BELOW}": ("textcommabelow", None),
    "\N{COMBINING CEDILLA}": ("c", None),
    "\N{COMBINING OGONEK}": ("k", None),
    "\N{COMBINING RIGHT ARROW ABOVE}": (None, "vec"),
}
_ABOVE = 230  # Unicode's combining class of accents that stand above the letter
_SCRIPTS = {"<sub>": "_", "<super>": "^"}
_FONTS = {"SCRIPT CAPITAL": "mathcal", "BOLD": "mathbf", "DOUBLE-STRUCK": "mathbf"}  # \mathbb needs a package
_LETTER_AND_ACCENTS = re.compile(f".[{''.join(_ACCENTS)}]*", re.S)


def escape(text: str) -> str:
    """LaTeX that prints the text as it stands. A character that pdfLaTeX lacks is refused."""
    latex, lacking = _translate(text, _MARKUP, "$%s$")
    if lacking:
        raise ValueError(
            f"pdfLaTeX has no {_describe(lacking[0])}, which is in {text!r}. Rename it, or give your own LaTeX for it, "
            f"as in to_latex({{{text!r}: ...}})."
        )
    return latex


def own_latex(text: str) -> str:
    """The user's LaTeX, with commands for its Unicode. What has none is kept, since their preamble may provide it."""
    latex, lacking = _translate(text, {}, r"\ensuremath{%s}")
    if lacking:
        warn(f"Plain pdfLaTeX has no {_describe(lacking[0])}; the label {text!r} needs a package, or XeLaTeX.")
    return latex


def _describe(letter: str) -> str:
    return f"{letter!r} ({' with '.join(unicodedata.name(sign, f'U+{ord(sign):04X}') for sign in letter)})"


def _translate(text: str, markup: dict[str, str], formula: str) -> tuple[str, list[str]]:
    """The LaTeX, with each piece of mathematics put into `formula`, and the letters that were left as they are."""
    pieces, lacking = [], []
    letters = _LETTER_AND_ACCENTS.findall(unicodedata.normalize("NFC", text))
    for script, group in groupby(letters, lambda letter: _SCRIPTS.get(_decomposition(letter[0]))):
        run = list(group)
        if script and "™" not in run and all(symbols := [_as_symbol(_plain(letter)) for letter in run]):
            pieces.append(formula % f"{{}}{script}{{{' '.join(map(str, symbols))}}}")
            continue
        for letter in run:
            if latex := _as_text(letter, markup):
                pieces.append(latex)
            elif latex := _as_symbol(letter):
                pieces.append(formula % latex)
            else:
                pieces.append(letter)
                lacking.append(letter)
    return "".join(pieces), lacking


def _decomposition(sign: str) -> str:
    """How a character differs from its plain form, in Unicode's words: <sub>, <font> and so on."""
    return unicodedata.decomposition(sign).partition(" ")[0]


def _plain(letter: str) -> str:
    return unicodedata.normalize("NFKC", letter)


def _as_text(letter: str, markup: dict[str, str]) -> str | None:
    base, *accents = list(unicodedata.normalize("NFD", letter))
    if not base.isascii() and base not in _TEXT + _TEXT_IN_T1:
        is_variant = _decomposition(base) in ("<compat>", "<wide>") and _plain(letter).isascii()  # as ﬁ and Ａ are
        return escape(_plain(letter)) if is_variant else None
    if accents and not base.isalpha():
        return None
    above = [accent for accent in accents if unicodedata.combining(accent) == _ABOVE]
    latex = f"\\{base}" if above and base in "ij" else markup.get(base, base)  # the accent takes the dot's place
    for accent in above + [accent for accent in accents if accent not in above]:
        in_text, in_math = _ACCENTS.get(accent, (None, None))
        stacked = accent in above and "{" in latex  # text cannot put one accent on another, as in ễ
        if not (in_math if stacked else in_text):
            return None
        latex = rf"\ensuremath{{\{in_math}{{\mbox{{{latex}}}}}}}" if stacked else rf"\{in_text}{{{latex}}}"
    needs_t1 = base in _TEXT_IN_T1 or "\N{COMBINING OGONEK}" in accents
    return rf"{{\fontencoding{{T1}}\selectfont {latex}}}" if needs_t1 else latex


def _as_symbol(letter: str) -> str | None:
    """The letter in mathematics, if it has a form there."""
    if letter in _SYMBOLS or re.fullmatch(r"[A-Za-z0-9+=()]+", letter):
        return _SYMBOLS.get(letter, letter)
    base, *accents = list(unicodedata.normalize("NFD", letter))
    if accents:
        latex = _as_symbol(base)
        for accent in accents:
            command = _ACCENTS.get(accent, (None, None))[1]
            latex = latex and command and f"\\{command}{{{latex}}}"
        return latex
    if _decomposition(base) not in ("<font>", "<compat>") or _plain(base) == base or len(_plain(base)) > 1:
        return None
    font = next((command for words, command in _FONTS.items() if words in unicodedata.name(base)), None)
    latex = _as_symbol(_plain(base))
    return rf"\{font}{{{latex}}}" if font and latex else latex
