"""PyTorch teachers and students."""
