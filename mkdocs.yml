site_name: torchopt2
site_description: Second-order optimizers for PyTorch that are as easy to use as Adam
use_directory_urls: false # so that site/index.html opens from disk
watch: [torchopt2, examples]
hooks: [docs_site/examples.py]
extra_css: [site.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: indigo
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: indigo

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as GitHub

plugins:
  - search
  - offline # so that the search works from disk
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs_site/docstrings.py]
            docstring_style: null
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Home: index.md
  - Five-minute starts:
      - start/training.md
      - start/minimize.md
      - start/solve.md
      - choosing.md
      - coming-from.md
  - Training:
      - drsom.md
      - training-loops.md
      - precise-networks.md
      - reinforcement.md
      - gpu.md
  - Minimizing:
      - smooth.md
      - constrained.md
      - regularized.md
      - manifolds.md
      - derivative-free.md
      - stopping.md
      - batches.md
      - gradients.md
  - Solving models:
      - conic.md
      - semidefinite.md
  - Reference:
      - reference/optimizers.md
      - reference/minimize.md
      - reference/solve.md
      - reference/regularizers.md
      - reference/manifolds.md
      - glossary.md
  - Benchmarks:
      - Wins and losses: benchmarks.md
      - Training networks: benchmarks/training.md
      - Policy gradients: benchmarks/reinforcement.md
      - Minimizing and fitting: benchmarks/minimizing.md
      - Constraints and simulators: benchmarks/constrained.md
      - Convex models: benchmarks/solving.md
      - Statuses and units: benchmarks/statuses.md
      - Memory, devices and growth: benchmarks/costs.md
  - Experiments and sources:
      - gallery.md
      - experiments.md
      - methods.md
      - bibliography.md
