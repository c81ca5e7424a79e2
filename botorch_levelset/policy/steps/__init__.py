"""The rules by which a study chooses its runs. Each is one `Step`."""
