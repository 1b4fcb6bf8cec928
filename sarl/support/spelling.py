"""Printing Greek letters and symbols where a stream's encoding has none.

On Windows, output that goes to a file or a pipe is in a code page such as Windows-1252. There
``print`` would raise at the first Σ of a verdict, and end the user's program.
"""

import codecs
import io
import unicodedata

_HANDLER = "sarl-spell-out"
_SPELLED = {
    **{"Σ": "sum ", "Π": "product ", "λ": "lambda", "∞": "inf", "√": "sqrt", "‖": "||"},
    **{"−": "-", "–": "-", "—": "-", "×": "x", "·": "*", "±": "+/-", "…": "...", "′": "'"},
    **{"≤": "<=", "≥": ">=", "≈": "~", "≠": "!=", "←": "<-", "→": "->", "∝": "~", "½": "1/2"},
    **{"²": "^2", "³": "^3", "⁻": "^-", "ⁿ": "^n", "’": "'", "“": '"', "”": '"'},
}


def spell_out(text: str) -> str:
    """Return text in ASCII.

    >>> spell_out("Σα² < ∞, Δ ≤ 0.1")
    'sum alpha^2 < inf, Delta <= 0.1'
    """
    return "".join(map(_spelled, text))


def _spelled(letter: str) -> str:
    if letter in _SPELLED:
        return _SPELLED[letter]
    match unicodedata.name(letter, "").split():
        case ["GREEK", case, "LETTER", name]:
            return name.capitalize() if case == "CAPITAL" else name.lower()
    bare = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore")
    return (bare or letter.encode("ascii", "backslashreplace")).decode()


def _on_unencodable(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return spell_out(error.object[error.start : error.end]), error.end


def spell_out_on(stream: object) -> None:
    """Make the stream write "Delta" where its encoding has no Δ."""
    if isinstance(stream, io.TextIOWrapper) and not stream.closed:
        codecs.register_error(_HANDLER, _on_unencodable)
        stream.reconfigure(errors=_HANDLER)


def keep_from_raising(stream: object) -> None:
    """`spell_out_on` a stream that would raise at a Δ, and leave any other as it is."""
    if isinstance(stream, io.TextIOWrapper):
        try:
            "".join(_SPELLED).encode(stream.encoding, stream.errors or "strict")
        except UnicodeEncodeError:
            spell_out_on(stream)
