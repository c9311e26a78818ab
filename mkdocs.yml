site_name: jaxtos
strict: true
nav:
  - Start: index.md
  - Choosing a method: methods.md
  - Inside JAX models: models.md
  - Gradients: gradients.md
  - Distributions, accuracy and limits: distributions.md
  - Ordered samples, classical samplers, geometry: classical.md
  - Benchmarks: benchmarks.md
  - How it works: how-it-works.md
  - Architecture: architecture.md
  - API reference: api.md
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_bases: false
