# Include this in .gitlab-ci.yml, and set the CI/CD variable ASSAY_URL to assay's git URL.
variables:
  TESTS: "*"
  KNOWN_FAILURES: ci/known-failures.txt

package:
  image: debian:12
  script:
    - apt-get update && apt-get install -y ca-certificates git make
    - git clone --depth 1 "$ASSAY_URL" /tmp/assay && make -C /tmp/assay deps deb
    - cp /tmp/assay/build/assay_*.deb .
  artifacts:
    paths: [assay_*.deb]

shard:
  image: debian:12
  needs: [package]
  parallel:
    matrix:
      - CPU: [max, Nehalem]
        SHARD: ["1", "2"]
  script:
    - apt-get update && apt-get install -y ./assay_*.deb
    # The verdict is the next job's. This one fails only if it leaves no log.
    - >-
      assay run "$TESTS" --target qemu --cpu "$CPU" --option "shard=$SHARD/2"
      --log "assay-$CPU-$SHARD.log" || test -s "assay-$CPU-$SHARD.log"
  artifacts:
    paths: [assay-*.log]

grade:
  image: debian:12
  needs: [package, shard]
  when: always
  script:
    - apt-get update && apt-get install -y --no-install-recommends ./assay_*.deb
    - >-
      assay grade assay-*.log --shards all --expect "$KNOWN_FAILURES"
      --junit assay.xml --html assay.html
  artifacts:
    when: always
    paths: [assay.html]
    reports:
      junit: assay.xml
