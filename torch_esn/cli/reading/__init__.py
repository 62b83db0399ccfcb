"""Series from a file as people save it.

`files` gives a grid of cells, and `sheets` the table in it. `times` and `ids` find those columns, `dates` and
`numbers` parse cells, and `series` puts it all together as a long table.
"""

from torch_esn.cli.reading.cells import Hints
from torch_esn.cli.reading.series import Reading, read_series

__all__ = ["Hints", "Reading", "read_series"]
