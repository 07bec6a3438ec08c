"""What only serves the files of earlier releases: it turns them into today's plain data."""
