"""Reading case counts from CSV, TSV and xlsx files."""
