"""Files as people save them, read as sales."""
