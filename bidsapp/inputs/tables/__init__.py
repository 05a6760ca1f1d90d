"""Tables as spreadsheets save them, and the formulas that name their columns."""
