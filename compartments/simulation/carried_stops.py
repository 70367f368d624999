"""The rules by which every solver follows fixed stays, and carries its stops forward through them.

Whatever jumps in the flow into a stay jumps again in the flow out of it, one stay later, and is felt elsewhere as a
kink (Bellen and Zennaro 2003, Numerical Methods for Delay Differential Equations, chapter 2). A stop's *order*, for
each stay, is the lowest derivative of its inflow that may jump there.
"""

HIGHEST_ORDER = 2  # that is carried forward. Error control copes with anything smoother.
SMOOTH = HIGHEST_ORDER + 1
# A stay shorter than this share of the run is taken as exponential. The error goes as the square of its length.
BRIEF = 1e-7
