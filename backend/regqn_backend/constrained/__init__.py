"""General constraints: `search` runs the table in `attempts` on the problem's standard form."""
