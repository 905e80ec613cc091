"""Feeders' tables in DuckDB and Parquet."""
