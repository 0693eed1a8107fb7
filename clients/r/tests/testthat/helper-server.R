# The server is started, and the Python client's answers are written, by tests/r_package in the repository.
served <- function() {
  skip_if_not(nzchar(Sys.getenv("SKETCHVAULT_TEST_ANSWERS")), "there is no test server")
  sv_connect()
}

python_answer <- function(name) jsonlite::read_json(Sys.getenv("SKETCHVAULT_TEST_ANSWERS"), simplifyVector = TRUE)[[name]]

quietly <- function(code) suppressWarnings(code, classes = "sketchvault_warning")

expect_as_python <- function(fit, name) {
  expected <- python_answer(name)
  expect_identical(fit$sketch, expected$sketch)
  expect_equal(coef(fit), setNames(expected$coefficients$estimate, expected$coefficients$term), tolerance = 1e-12)
  expect_equal(unname(vcov(fit)), expected$covariance, tolerance = 1e-12)
  expect_equal(unname(confint(fit)[, 2]), expected$coefficients$ci_high, tolerance = 1e-12)
}

with_variables <- function(values, code) {
  before <- Sys.getenv(names(values), names = TRUE)
  on.exit(do.call(Sys.setenv, as.list(before)))
  do.call(Sys.setenv, as.list(values))
  code
}
