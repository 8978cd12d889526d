"""Where packages lie, and reading them there. Nothing here needs a catalog."""
