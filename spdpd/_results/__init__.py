"""Result objects and their reports."""
