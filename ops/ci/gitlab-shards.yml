stages: [test, report]

shard:
  stage: test
  parallel: 4
  script:
    - relux run --shard "$CI_NODE_INDEX/$CI_NODE_TOTAL" --revision "$CI_COMMIT_SHA"
  artifacts:
    when: always
    paths: [relux/out/run-*]

merge:
  stage: report
  when: always
  script:
    - relux merge report relux/out
  artifacts:
    when: always
    paths: [report]
    reports:
      junit: report/junit.xml
