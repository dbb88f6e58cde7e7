name: Integration tests
on: [push, pull_request]

jobs:
  shard:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        shard: [1, 2, 3, 4]
    steps:
      - uses: actions/checkout@v4
      - run: relux run --shard ${{ matrix.shard }}/${{ strategy.job-total }} --revision "$GITHUB_SHA"
      - if: always()
        uses: actions/upload-artifact@v4
        with:
          name: shard-${{ matrix.shard }}-try-${{ github.run_attempt }}
          path: relux/out/run-*

  merge:
    needs: shard
    if: always()
    runs-on: ubuntu-latest
    steps:
      - uses: actions/download-artifact@v4
        with:
          pattern: shard-*
          path: shards
      - run: relux merge report shards
      - if: always()
        uses: actions/upload-artifact@v4
        with:
          name: report-try-${{ github.run_attempt }}
          path: report
