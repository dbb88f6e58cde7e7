name: Integration tests
on: [push, pull_request]

jobs:
  test:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - run: relux run --remote --junit --revision "$GITHUB_SHA"
        env:
          RELUX_REMOTE: ${{ vars.RELUX_REMOTE }}
          RELUX_TOKEN: ${{ secrets.RELUX_TOKEN }}
      - if: always()
        uses: actions/upload-artifact@v4
        with:
          name: report-try-${{ github.run_attempt }}
          path: relux/out/run-*
