"""One HTML file whose sliders run a model in the browser."""
