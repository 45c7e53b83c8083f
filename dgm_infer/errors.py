"""The library's error and warnings, and argument checks that every layer needs."""

from numbers import Integral


class ModelError(ValueError):
    """The model, data or settings cannot be sampled. The message gives cause and remedy."""


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior. The message says what to try."""


class FitWarning(UserWarning):
    """The model cannot explain the data. The message says what to look at."""


def first_line(error: BaseException) -> str:
    """The start of an error's message, to quote inside another message."""
    return str(error).strip().partition("\n")[0].rstrip(".:")[:200] or type(error).__name__


def whole_number(name: str, value: object, minimum: int) -> int:
    """Return `value` as an `int` of at least `minimum`, or raise an error that cites `name`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ModelError(f"`{name}` is {value!r}. Pass a whole number of at least {minimum}.")
    return int(value)


def one_of(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if value not in choices:
        raise ModelError(f"`{name}` is {value!r}. Choose from {', '.join(map(repr, choices))}.")


def listed(messages: dict[int, str], batch: bool) -> str:
    """One message from `messages` by problem: the indices of all, and the first one's text."""
    first = min(messages)
    if not batch:
        return messages[first]
    if len(messages) == 1:
        return f"Problem {first}: {messages[first]}"
    indices = ", ".join(map(str, sorted(messages)))
    return f"Problems {indices}. In problem {first}: {messages[first]}"
