"""The machinery of `henderson.verify`: reference values, the rows of the table, and the verdicts."""
