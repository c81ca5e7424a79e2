"""What a study has learned. Everything that shows a study reads its `Answer`."""
