"""Stages that train and run networks."""
