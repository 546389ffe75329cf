"""From a teacher's posteriors to a student's soft targets."""
