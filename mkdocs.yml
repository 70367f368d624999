site_name: compartments
site_description: Compartmental epidemic models in Python

# The site opens from a folder, and fetches nothing from the network.
theme:
  name: material
  font: false
  palette: {scheme: default, primary: custom, accent: custom}
  icon: {logo: material/chart-bell-curve}
  features: [content.code.copy, navigation.footer, navigation.indexes, search.highlight]
extra_css: [assets/site.css]
extra:
  full: !ENV [SITE_FULL, true]
  generator: false
  polyfills: [assets/iframe-worker.js]

hooks: [docs/hooks.py]
plugins:
  - search:
      enabled: !ENV [SITE_FULL, true]
  - offline
  - mkdocstrings:
      enabled: !ENV [SITE_FULL, true]
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_", "!^document$", "^__getitem__$"]
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - attr_list
  - md_in_html
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight:
      use_pygments: !ENV [SITE_FULL, true]
  - pymdownx.superfences:
      custom_fences: [{name: math, class: math}, {name: output, class: output}]

exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /course/solutions/

validation:
  anchors: warn
  omitted_files: warn

nav:
  - Home: index.md
  - Tutorial:
      - tutorial/sir.md
      - tutorial/vectors.md
      - tutorial/r0.md
      - tutorial/fit.md
      - tutorial/control.md
  - Writing a model: [declaring.md, equations.md, composing.md, stratifying.md, memory.md, diagrams.md, sbml.md, export.md]
  - Analysing it: [r0.md, control.md, equilibria.md, sensitivity.md, scenarios.md, optimal-control.md]
  - Running it: [simulation.md, stochastic.md, solver.md]
  - Fitting it: [case-files.md, fitting.md, observing.md, sampling.md, changing.md, comparing.md, saving.md]
  - Teaching and sharing: [page.md, notebooks.md, command-line.md]
  - Shipped models:
      - models/index.md
      - models/dengue_gedaref.md
      - models/vl_gedaref.md
      - models/vl_kashgar.md
      - models/vl_south_sudan.md
  - The course:
      - course.md
      - course/1_threshold.md
      - course/2_next_generation.md
      - course/3_vectors_and_reservoirs.md
      - course/4_fitting.md
      - course/5_sensitivity.md
      - course/6_control.md
      - course/7_equations.md
      - course/8_optimal_control.md
  - Reference:
      - reference.md
      - reference/model.md
      - reference/declaring.md
      - reference/schedules.md
      - reference/distributions.md
      - reference/r0.md
      - reference/analysis.md
      - reference/simulation.md
      - reference/fitting.md
      - reference/studies.md
      - reference/files.md
      - reference/errors.md
  - About: [errors.md, performance.md, contributing.md, internals.md, kernel.md]
