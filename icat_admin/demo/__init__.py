"""`icat demo`: `stage` sets up five sites in a folder, and `story` is what happens to them."""
