"""One module per family of formats. ``formats`` picks among those for MD files."""
