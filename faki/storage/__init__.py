"""Reading and writing text files and tables."""
