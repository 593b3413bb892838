site_name: mcts_gym
theme:
  name: readthedocs
  highlightjs: false # It would be fetched from another host.
  navigation_depth: 3
exclude_docs: "*.py"
extra_css: [style.css]
hooks: [docs/hooks.py]
watch: [README.md, mcts_gym]
markdown_extensions: [tables, pymdownx.superfences, { pymdownx.highlight: { noclasses: true } }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
            docstring_options: { warn_missing_types: false, warn_unknown_params: true }
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /source/
nav:
  - index.md
  - tutorial.md
  - Planning:
      - playing-well.md
      - planners.md
      - your-own-problem.md
      - hidden-state.md
      - several-players.md
      - networks.md
      - workers.md
      - cloning.md
  - Comparing:
      - comparing.md
      - several-environments.md
      - policies.md
      - long-runs.md
  - Background:
      - environments.md
      - results.md
      - speed.md
      - glossary.md
      - architecture.md
  - Reference:
      - reference.md
      - api.md
