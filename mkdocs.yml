site_name: hpmodel
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Getting started: index.md
  - The routes: routes.md
  - Atoms: atoms.md
  - Options, statuses and limits: solving.md
  - Paths, own atoms and other libraries: workflows.md
  - Compiled loops: compiling.md
  - Coming from CVXPY: cvxpy.md
  - API: api.md
  - Benchmarks: benchmarks.md
  - The method: method.md
  - Architecture: architecture.md
  - Adding an atom: new-atom.md
  - Adding a solver: new-solver.md
