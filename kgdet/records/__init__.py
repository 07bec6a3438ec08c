"""What is known: outcomes, the history, old data and the journal. No torch."""
