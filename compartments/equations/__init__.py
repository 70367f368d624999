"""The one numerical meaning of a model: its expression graph, derivatives and right-hand side."""
