site_name: fns
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Training: [training.md, extending.md, cluster.md, fine-tuning.md]
  - Solving: [solving.md, sequences.md, command.md, deploying.md]
  - Methods: [neural-solver.md, methods.md, models.md, code.md]
  - Results: [benchmark.md, comparison.md, paper.md]
  - api.md
markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_root_heading: true, show_source: false, heading_level: 3, show_bases: false}
