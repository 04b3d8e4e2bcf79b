"""A spreadsheet's merged cells. The file stores the value in the first cell of a range only."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from subspan.io.limits import Limits
from subspan.io.tables.extent import TableExtent
from subspan.io.tables.table import Table


def with_merged_values(extent: TableExtent, limits: Limits) -> Table:
    """Return the table with the value of each merged range in all of the range's cells.

    Only ranges that start in the table's body count. A merged title or heading is still a single text, and a
    line that holds nothing of its own stays blank.
    """
    table, width = extent.table, int(extent.table.fields.max()) + 1
    places = table.lines.astype(np.int64) * width + table.fields
    new_places, sources, count = [places], [np.arange(len(places))], len(places)
    for top, bottom, left, right in table.merged:
        first = int(np.searchsorted(places, top * width + left))
        has_value = left < width and first < len(places) and places[first] == top * width + left
        if not (has_value and extent.start <= top < extent.stop):
            continue
        lines = extent.lines[slice(*np.searchsorted(extent.lines, [top, bottom]))]
        fields = extent.fields[slice(*np.searchsorted(extent.fields, [left, right]))]
        limits.check("values", count := count + len(lines) * len(fields))
        new_places.append(np.add.outer(lines * width, fields).ravel())
        sources.append(np.full(len(new_places[-1]), first))
    # The file's own cells come first, so a value that is hidden under a merged range is kept.
    places, kept = np.unique(np.concatenate(new_places), return_index=True)
    cells = np.concatenate(sources)[kept]
    limits.check("unpacked_bytes", int(pc.binary_length(table.texts).to_numpy()[cells].sum()))
    lines, fields = (part.astype(np.int32) for part in np.divmod(places, width))
    widths = table.widths.copy()
    np.maximum.at(widths, lines, fields + 1)
    texts, kinds = table.texts.take(cells), table.kinds[cells]
    return replace(table, lines=lines, fields=fields, texts=texts, kinds=kinds, widths=widths, merged=())
