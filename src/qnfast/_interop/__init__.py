"""qnfast inside other libraries."""
