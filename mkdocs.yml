site_name: jaxtos
strict: true
nav:
  - Start: index.md
  - Tutorials:
      - A system's reliability: tutorials/reliability.md
      - Competing risks in NumPyro: tutorials/armature.md
      - An auction: tutorials/auction.md
      - A probit with rankings: tutorials/probit.md
      - A credit basket: tutorials/credit.md
      - Quorum latency: tutorials/quorum.md
  - Recipes: recipes.md
  - Real data and several ranks: ranks.md
  - Which component decided: deciding.md
  - Lifetimes, cures and censoring: lifetimes.md
  - Systems: systems.md
  - Fault-tree files: fault-trees.md
  - Dependent components: dependence.md
  - Choosing a method: methods.md
  - Inside JAX models: models.md
  - Gradients: gradients.md
  - What can be a component: distributions.md
  - Your own distributions: custom.md
  - Accuracy, limits and errors: accuracy.md
  - When something goes wrong: troubleshooting.md
  - Ordered samples, classical samplers, geometry: classical.md
  - Benchmarks: benchmarks.md
  - How it works: how-it-works.md
  - Architecture: architecture.md
  - API reference: api.md
markdown_extensions:
  - tables
  - fenced_code
  - pymdownx.snippets:
      base_path: !relative $config_dir
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_bases: false
