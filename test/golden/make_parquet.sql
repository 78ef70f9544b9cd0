-- Writes rows.parquet. Run it in DuckDB, from this folder.
COPY (
  SELECT [i, 7]::BIGINT[] AS input_ids, [{'role': 'user', 'content': 'turn ' || i, 'name': NULL::VARCHAR}] AS messages
  FROM range(3) AS numbers(i)
) TO 'rows.parquet' (COMPRESSION zstd);
