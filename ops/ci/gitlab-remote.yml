# RELUX_REMOTE and a masked RELUX_TOKEN come from the project's CI/CD variables.
test:
  script:
    - relux run --remote --junit --revision "$CI_COMMIT_SHA"
  retry:
    max: 1
    exit_codes: 3
  artifacts:
    when: always
    paths: [relux/out/run-*]
    reports:
      junit: relux/out/run-*/junit.xml
