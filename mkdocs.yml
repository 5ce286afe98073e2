site_name: jaxmc
site_description: Exact draws and estimates with honest error bars, from any log density, in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - tutorial.md
  - Tasks:
      - methods.md
      - exact-draws.md
      - importance.md
      - posteriors.md
      - integrals.md
      - rare-events.md
      - latent.md
      - gibbs.md
      - gradients.md
      - building.md
  - Reference:
      - diagnostics.md
      - families.md
      - jax.md
      - devices.md
      - plots.md
      - libraries.md
      - scipy-and-r.md
      - limits.md
      - accuracy.md
      - performance.md
  - API:
      - api/samplers.md
      - api/integration.md
      - api/results.md
      - api/distributions.md
      - api/adapt.md
      - api/plot.md
  - contributing.md

# With --strict, a page left out of the nav or a broken link then fails the build.
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

hooks: [tools/manual_hook.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
