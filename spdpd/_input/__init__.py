"""From files and frames to weights and balanced panels."""
