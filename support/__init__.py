"""What every layer uses: errors, types, limits, atomic writing, text, progress and parallel work."""
