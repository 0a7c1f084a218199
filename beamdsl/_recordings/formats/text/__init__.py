"""CSV and other text: `table` finds the rows, `columns` the channels, `spelling` the numbers."""
