"""Rank and information measures of posteriors, and the figures and page of a report."""
