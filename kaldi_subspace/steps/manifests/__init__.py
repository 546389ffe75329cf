"""lhotse manifests to and from data directories, and our labels on cut sets."""
