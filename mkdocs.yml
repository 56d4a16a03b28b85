# `make docs` builds the site. docs/site_hooks.py adds the pages that are not in docs/.
site_name: mfg-envs
site_description: Mean field games as Gymnasium environments
site_dir: build/site
strict: true
use_directory_urls: false  # So that the pages open from a folder, with no server.
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Web fonts would come from another host.
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true, tex_inline_wrap: ["", ""], tex_block_wrap: ["", ""], inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that GitHub gives, so that one link serves the repository and the site.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/packages]  # The Makefile links the folders there under their import names.
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            extensions: [griffe_sphinx]  # It reads the `#:` comments of attributes.
            filters: ["!^_"]
            inherited_members: true
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - install.md
  - quick-start.md
  - tutorial.md
  - I have an algorithm:
      - plug-in-an-agent.md
      - write-your-own-outer-loop.md
      - environments.md
      - policies-that-see-the-crowd.md
  - I have an environment:
      - gymnasium.md
  - I have a model:
      - write-a-game.md
      - write-a-continuous-game.md
      - solvers.md
      - economies.md
      - roads.md
      - graphons.md
      - hidden-states.md
      - welfare.md
      - common-noise.md
  - I want a benchmark figure:
      - which-scores-to-trust.md
      - score.md
      - tune.md
      - sweeps.md
  - For every task:
      - runs.md
      - troubleshooting.md
  - Reference:
      - what-works-where.md
      - games/README.md
      - model.md
      - agents.md
      - learning-reference.md
      - modelling-reference.md
      - commands-reference.md
      - formats.md
      - performance.md
      - paper.md
      - comparison.md
  - API reference:
      - Overview: api.md
      - api/mfg_envs.md
      - api/mfg_envs.games.md
      - api/mfg_agents.md
  - changelog.md
  - contributing.md
not_in_nav: |
  /games/
  /files/
