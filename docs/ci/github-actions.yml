# Copy to .github/workflows/assay.yml, and set the repository variable ASSAY_URL to assay's git URL.
name: assay
on: [push, pull_request]

env:
  TESTS: "*"
  KNOWN_FAILURES: ci/known-failures.txt

jobs:
  package:
    runs-on: ubuntu-latest
    container: debian:12
    steps:
      - run: apt-get update && apt-get install -y ca-certificates git make
      - run: git clone --depth 1 "$ASSAY_URL" assay && make -C assay deps deb
        env:
          ASSAY_URL: ${{ vars.ASSAY_URL }}
      - uses: actions/upload-artifact@v4
        with: {name: package, path: assay/build/assay_*.deb}

  shard:
    needs: package
    runs-on: ubuntu-latest
    container: debian:12
    strategy:
      fail-fast: false
      matrix:
        cpu: [max, Nehalem]
        shard: [1, 2]
    env:
      CPU: ${{ matrix.cpu }}
      SHARD: ${{ matrix.shard }}
    steps:
      - uses: actions/download-artifact@v4
        with: {name: package}
      - run: apt-get update && apt-get install -y ./assay_*.deb
      # The verdict is the next job's. This one fails only if it leaves no log.
      - run: >-
          assay run "$TESTS" --target qemu --cpu "$CPU" --option "shard=$SHARD/2"
          --log "assay-$CPU-$SHARD.log" || test -s "assay-$CPU-$SHARD.log"
      - uses: actions/upload-artifact@v4
        with:
          name: log-${{ matrix.cpu }}-${{ matrix.shard }}
          path: assay-*.log

  grade:
    needs: shard
    if: ${{ !cancelled() }}
    runs-on: ubuntu-latest
    container: debian:12
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with: {merge-multiple: true}
      - run: apt-get update && apt-get install -y --no-install-recommends ./assay_*.deb
      - run: >-
          assay grade assay-*.log --shards all --expect "$KNOWN_FAILURES"
          --junit assay.xml --html assay.html
      - uses: actions/upload-artifact@v4
        if: ${{ !cancelled() }}
        with:
          name: report
          path: |
            assay.xml
            assay.html
