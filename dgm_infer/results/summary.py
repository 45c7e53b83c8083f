"""A table of posterior moments and convergence diagnostics."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

FORMATS = {"mean": ".4g", "sd": ".3g", "mcse": ".2g", "ess_bulk": ".0f", "ess_tail": ".0f"}
FORMATS["r_hat"] = ".3f"
FEWEST_DRAWS = 4  # In each chain, for any column but the mean.
PRINTED_ROWS = 60


def diagnose(draws: Tensor, briefly: bool = False) -> dict[str, Tensor]:
    """Every column of the table, each `(k,)`, for draws `(chain, draw, k)`.

    `briefly` leaves out `mcse` and `ess_tail`.
    ESS and R-hat are the rank-normalised forms of Vehtari et al. (2021).
    """
    # Imported here because it takes a second, which `--help` should not wait for.
    from arviz_stats.base import array_stats

    values = draws.permute(2, 0, 1).double().contiguous().numpy()
    columns = dict.fromkeys(FORMATS, np.full(len(values), np.nan))
    with np.errstate(all="ignore"):
        columns["mean"] = values.mean((1, 2))
        if values.shape[2] >= FEWEST_DRAWS:
            # R-hat compares chains, so a lone chain stands in as its two halves.
            half = values.shape[2] // 2
            chains = values if len(draws) > 1 else values[:, 0, : 2 * half].reshape(-1, 2, half)
            columns["sd"] = values.std((1, 2), ddof=1)
            columns["ess_bulk"] = array_stats.ess(values)
            columns["r_hat"] = array_stats.rhat(chains)
            if not briefly:
                columns["mcse"] = array_stats.mcse(values)
                columns["ess_tail"] = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
    return {name: torch.from_numpy(np.array(column)) for name, column in columns.items()}


def label_of(name: str, place: int, shape: torch.Size) -> str:
    """`name[i,j]` for the element at the flat `place` of a variable of `shape`."""
    return f"{name}[{','.join(map(str, np.unravel_index(place, shape)))}]" if shape else name


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """One row for each label. `summary[column]` is a tensor with an entry for each row.

    The columns are `mean`, `sd`, `mcse` (of the mean), `ess_bulk`, `ess_tail` and `r_hat`.
    For a batch they are `(problem, row)`, and each problem's worst row is printed.

    Attributes:
        modes: The posterior's separate modes, or a list of them for each problem of a batch.
    """

    labels: list[str]
    _columns: dict[str, Tensor]
    _title: str
    modes: Sequence[Any] = ()

    def __getitem__(self, column: str) -> Tensor:
        if column not in self._columns:
            raise KeyError(f"no column {column!r}; choose from {', '.join(self._columns)}")
        return self._columns[column]

    def _table(self) -> tuple[list[list[str]], list[str]]:
        """The cells to show, under a row of names, and any remark."""
        labels, columns = self.labels, self._columns
        if columns["r_hat"].ndim == 2:
            worst = columns["r_hat"].nan_to_num(0.0).argmax(1, keepdim=True)
            labels = [f"problem {k}, {labels[row]}" for k, row in enumerate(worst[:, 0].tolist())]
            columns = {name: column.gather(1, worst)[:, 0] for name, column in columns.items()}
        rows = list(range(len(labels)))
        note = []
        if len(rows) > PRINTED_ROWS:
            note = [f"The {PRINTED_ROWS} rows of {len(rows)} with the highest R-hat are shown."]
            worst = columns["r_hat"].nan_to_num(0.0).argsort(descending=True)
            rows = sorted(worst[:PRINTED_ROWS].tolist())
        if self._columns["r_hat"].ndim == 1 and len(self.modes) > 1:
            note += [f"Mode {number}: {mode}." for number, mode in enumerate(self.modes)]
        cells = [
            [labels[row], *(f"{float(columns[k][row]):{form}}" for k, form in FORMATS.items())]
            for row in rows
        ]
        return [["", *FORMATS], *cells], note

    def __repr__(self) -> str:
        rows, note = self._table()
        width = max(len(row[0]) for row in rows)
        lines = (row[0].ljust(width) + "".join(f"{cell:>11}" for cell in row[1:]) for row in rows)
        return "\n".join([self._title, *lines, *note])

    def _repr_html_(self) -> str:
        (names, *rows), note = self._table()

        def line(cells: list[str], tag: str) -> str:
            first, *rest = map(html.escape, cells)
            return f"<tr><th>{first}</th>{''.join(f'<{tag}>{each}</{tag}>' for each in rest)}</tr>"

        caption = html.escape(" ".join([self._title, *note]))
        body = "".join(line(row, "td") for row in rows)
        return (
            f"<table><caption>{caption}</caption><thead>{line(names, 'th')}</thead>"
            f"<tbody>{body}</tbody></table>"
        )


def as_real(variables: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """`variables`, with `name.real` and `name.imag` in place of each complex one."""
    real: dict[str, Tensor] = {}
    for name, draws in variables.items():
        if draws.is_complex():
            real |= {f"{name}.real": draws.real, f"{name}.imag": draws.imag}
        else:
            real[name] = draws
    return real


def summarise(variables: Mapping[str, Tensor], title: str) -> Summary:
    """The table for `variables`, each `(chain, draw, ...)`."""
    variables = as_real(variables)
    labels = [
        label_of(name, place, draws.shape[2:])
        for name, draws in variables.items()
        for place in range(draws.shape[2:].numel())
    ]
    parts = [
        diagnose(block)
        for draws in variables.values()
        for block in draws.reshape(*draws.shape[:2], -1).split(64, dim=-1)
    ]
    return Summary(labels, {k: torch.cat([part[k] for part in parts]) for k in FORMATS}, title)


def stack_summaries(tables: Mapping[int, Summary], problems: int, title: str) -> Summary:
    """The table of a batch, which is NaN for the problems that have none."""
    first = next(iter(tables.values()))
    blank = torch.full_like(first["mean"], torch.nan)
    columns = {
        name: torch.stack([tables[k][name] if k in tables else blank for k in range(problems)])
        for name in FORMATS
    }
    modes = [tables[k].modes if k in tables else [] for k in range(problems)]
    return Summary(first.labels, columns, title, modes)
