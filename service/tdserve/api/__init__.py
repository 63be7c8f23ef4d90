"""The HTTP interface. Importing this package alone loads nothing heavy."""
