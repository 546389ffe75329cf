"""Stages for distant speech that has a close-talk twin."""
