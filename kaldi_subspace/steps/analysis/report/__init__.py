"""The report: a module for each section, which reads directories and gives cards for the page."""
