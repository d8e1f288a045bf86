"""Mergeable summaries of regression rows, and the ridge solutions they give."""
