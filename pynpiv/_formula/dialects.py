"""Recognises the formulas of other packages, and says how each is written here."""

from collections.abc import Sequence

from pynpiv._formula.tokens import OPENING, Token, after_bracket, spelled, split


def advice_for(tokens: Sequence[Token]) -> str | None:
    """Advice on `y ~ z + [x ~ w]`, `y ~ z | f | (x ~ w)` and `y ~ z | f | x ~ w`."""
    left, *rest = split(tokens, "~")
    right = tokens[len(left) + 1 :]
    if len(rest) == 2 and len(parts := split(rest[0], "|")) in (2, 3):
        effects = parts[1] if len(parts) == 3 else []
        return _advice("fixest's second ~", left, parts[-1], rest[1], parts[0], effects)
    for start in (k for k, token in enumerate(right) if token.text in OPENING):
        end = after_bracket(right, start)
        if len(sides := split(right[start + 1 : end - 1], "~")) == 2:
            controls, effects, *_ = [*split([*right[:start], *right[end:]], "|"), []]
            whose = "linearmodels' brackets" if right[start].text == "[" else "lfe's parentheses"
            return _advice(whose, left, sides[0], sides[1], controls, effects)
    return None


def _advice(whose: str, *parts: Sequence[Token]) -> str:
    terms = (map(spelled, split(part, "+")) for part in parts)
    kept = ([text for text in texts if text not in ("", "0", "1")] for texts in terms)
    y, x, w, controls, effects = map(" + ".join, kept)
    options = {"controls": controls, "absorb": effects.replace("^", ":")}
    given = " and ".join(f'{name}="{value}"' for name, value in options.items() if value)
    return f'The formula has {whose}. Here write "{y} ~ {x} | {w}"{given and ", with " + given}.'
