"""Data or a file in; a forecast, its intervals and a plot out."""
