site_name: hpmodel
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]
hooks: [tools/site_hooks.py]
validation:
  anchors: warn
plugins:
  - search
  - markdown-exec
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
nav:
  - Getting started: index.md
  - Guide:
      - Solving: solving.md
      - What a status proves: statuses.md
      - Routes and solvers: routes.md
      - Parameters, paths and derivatives: parameters.md
      - Complex, geometric and integer models: kinds.md
      - Your own atoms: own-atoms.md
      - Other libraries: integrations.md
      - Coming from CVXPY: cvxpy.md
      - Compiled loops: compiling.md
      - Limits: limits.md
  # tools/site_hooks.py fills this in from the folder tutorials/.
  - Tutorials: []
  - Reference:
      - API: api.md
      - Atoms: atoms.md
      - Atoms in detail: atom-reference.md
      - Benchmarks: benchmarks.md
      - The method: method.md
  - For maintainers:
      - Architecture: architecture.md
      - Adding an atom: new-atom.md
      - Adding a solver: new-solver.md
