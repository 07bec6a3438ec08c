"""What the user asks for, and what makes one design better than another."""
