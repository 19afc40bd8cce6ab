"""Numbers as others write them: printed, in files of text, or with units."""
