"""From a model and transcribed speech to what trainers take: alignments and denominator lattices."""
