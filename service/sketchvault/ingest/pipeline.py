"""From a path to the stored table."""

from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from sketchvault.ingest.reading import Ingested
from sketchvault.ingest.source import Job
from sketchvault.ingest.store import preview, store


def read_table(path: Path, target: Path, job: Job) -> Ingested:
    parquet = path.is_dir() or path.read_bytes()[:4] == b"PAR1"
    rows = pa.parquet.ParquetFile(path).read() if parquet else pa.csv.read_csv(path)
    wide = {"i": pa.int64(), "u": pa.int64(), "f": pa.float64(), "s": pa.large_string()}
    rows = rows.cast(pa.schema([(f.name, wide.get(str(f.type)[0], f.type)) for f in rows.schema]))
    table = store(rows.to_batches(), target, [False] * rows.num_columns, job)
    return Ingested(table=table, format="parquet" if parquet else "csv", notes=[], preview=preview(target))
