"""Flow diagrams, by layered graph drawing (Sugiyama, Tagawa and Toda 1981) with orthogonal edge routing.

`graph` says what is drawn. `layout` makes a Drawing of it: `placement` puts the nodes in boxes, and `edge_drawing` adds
the edges and their labels. `rendering` and `export` write it out.
"""
