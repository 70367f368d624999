"""Reading case counts from text files and workbooks."""
