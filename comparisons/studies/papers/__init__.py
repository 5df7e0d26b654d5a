"""The papers' studies, as protocols for the harness."""
