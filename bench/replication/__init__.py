"""The papers' Monte Carlo tables, and coverage studies of the methods that go beyond them."""
