"""Writing a result's table as CSV."""

import os
import re
from typing import TYPE_CHECKING

from gibbskit.runtime.atomic import replacing

if TYPE_CHECKING:
    from pandas import DataFrame


class CsvExport:
    """Gives `to_csv` to a result that has `to_frame`."""

    def to_frame(self) -> "DataFrame":
        raise NotImplementedError

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame` at full precision. Unlike `save`, this keeps no verdict.

        A name that a spreadsheet would run as a formula gains a leading apostrophe.

        Parameters
        ----------
        path : str or path-like
            An old file there is replaced, but only by a complete new one.
        """
        frame = self.to_frame()
        with (
            replacing(path) as temporary,
            open(temporary, "w", encoding="utf-8", newline="") as file,
        ):
            file.write(",".join(map(_as_cell, frame.columns)) + os.linesep)
            frame.to_csv(file, index=False, header=False)


def _as_cell(name: str) -> str:
    name = "'" * name.lstrip().startswith(("=", "+", "-", "@")) + name
    return '"' + name.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', name) else name
