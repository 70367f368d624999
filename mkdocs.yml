site_name: compartments
site_description: Compartmental epidemic models in Python

# The site opens from a folder, and fetches nothing from the network.
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - site.css
hooks:
  - docs/hooks.py

exclude_docs: |
  *.py
  __pycache__/

validation:
  anchors: warn

nav:
  - Home: index.md
  - Writing a model: [declaring.md, equations.md, composing.md, stratifying.md, memory.md, diagrams.md, sbml.md, export.md]
  - Analysing it: [r0.md, control.md, equilibria.md, sensitivity.md, scenarios.md, optimal-control.md]
  - Running it: [simulation.md, stochastic.md, solver.md]
  - Fitting it: [case-files.md, fitting.md, observing.md, sampling.md, changing.md, comparing.md]
  - Teaching and sharing: [page.md, notebooks.md, course.md, command-line.md]
  - Shipped models:
      - models/index.md
      - models/dengue_gedaref.md
      - models/vl_gedaref.md
      - models/vl_kashgar.md
      - models/vl_south_sudan.md
  - Looking up: [reference.md, errors.md, performance.md, contributing.md, internals.md, kernel.md]
