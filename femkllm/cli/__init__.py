"""The command line and its case files. It only calls the public API."""
