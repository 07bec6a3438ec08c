"""What to evaluate next: the strategy, its rules, designs and candidates."""
