"""Tables as people save them: delimited text, Parquet, xlsx, or a DataFrame in memory."""

from bartsobol_storage.tables.formats import read_table, table_pieces
from bartsobol_storage.tables.table import Table

__all__ = ["Table", "read_table", "table_pieces"]
