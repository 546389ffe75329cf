"""From audio and a lexicon to features, alignments and a graph, with no Kaldi."""
