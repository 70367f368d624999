"""What the site adds to the manual's pages. hooks.py joins these parts to MkDocs."""
