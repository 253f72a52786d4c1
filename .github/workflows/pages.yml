name: pages

# The manual, with the dashboard under /dashboard/. Runners differ, so each run measures all commits.
# GitHub deploys Pages from the default branch only. A run that follows the wheels of a release is
# on that branch, whereas one that the release starts would be on its tag.
on:
  workflow_dispatch:
  workflow_run:
    workflows: [wheels]
    types: [completed]

permissions:
  contents: read

jobs:
  build:
    if: >-
      github.event_name == 'workflow_dispatch' ||
      (github.event.workflow_run.event == 'push' && github.event.workflow_run.conclusion == 'success')
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
          ref: ${{ github.event.workflow_run.head_sha }}
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install ".[bench,docs]"
      - run: mkdocs build --strict
      - run: python -m benchmarks.track dashboard
      - run: cp -r .asv/html site/dashboard
      - uses: actions/upload-pages-artifact@v3
        with:
          path: site

  deploy:
    needs: build
    runs-on: ubuntu-latest
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.deployment.outputs.page_url }}
    steps:
      - id: deployment
        uses: actions/deploy-pages@v4
